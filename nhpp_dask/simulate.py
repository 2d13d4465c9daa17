"""Simulated events with known labels: the paper's synthetic sets, a retail chain, and drivers in a city."""

import datetime as dt
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.model.arrays import Array
from nhpp_dask.model.domain import DAY, SECOND
from nhpp_dask.model.rate import thin

PAPER_END = 4 * np.pi
PAPER_RATES: dict[str, Callable[[Array], Array]] = {
    "lambda1": lambda t: 100 * np.sin(t / 2) ** 2,
    "lambda2": lambda t: 100 * np.sin(t) ** 2,
    "lambda3": lambda t: 20.0 + 20 * np.minimum(t // (PAPER_END / 4), 3),
    "lambda4": lambda t: 80.0 - 20 * np.minimum(t // (PAPER_END / 4), 3),
}
PAPER_SETS = {"paper1": ("lambda1", "lambda2"), "paper2": ("lambda3", "lambda4"), "paper3": tuple(PAPER_RATES)}
PAPER_EVENTS = 50 * PAPER_END  # what each of the four rates expects

# Each kind of store is a sum of bumps: hour, width in hours, share of the day's events.
STORE_KINDS = {
    "commuter": ((7.8, 1.0, 0.35), (13.0, 2.5, 0.25), (17.7, 1.2, 0.40)),
    "high street": ((11.0, 1.6, 0.40), (14.5, 2.0, 0.60)),
    "office lunch": ((8.6, 0.9, 0.15), (12.8, 1.0, 0.55), (16.5, 1.8, 0.30)),
    "neighbourhood": ((10.0, 2.2, 0.30), (18.5, 2.0, 0.70)),
    "late night": ((14.0, 3.0, 0.40), (21.5, 1.8, 0.60)),
    "bakery": ((7.5, 1.2, 0.50), (11.5, 2.2, 0.50)),
    "retail park": ((12.0, 2.2, 0.45), (16.5, 2.0, 0.55)),
    "airport": ((5.5, 1.5, 0.30), (12.0, 4.0, 0.45), (19.0, 2.5, 0.25)),
}
CHANNELS = ("counter", "kiosk", "delivery")
CHANNEL_ODDS = ((10, 8, 0.5), (10, 2, 1), (10, 5, 3), (10, 1, 3))  # for each of the first kinds
SETTINGS = ("station", "town centre", "business park", "suburb")  # where each of the first kinds mostly is
ITEMS = ("coffee", "tea", "bread", "sandwich", "salad", "juice", "cake")
PRICES = (2.8, 2.2, 3.1, 4.95, 5.5, 2.5, 3.4)  # of the items
FIRST_DAY = dt.date(2025, 1, 6)
_QUANTILES = 2**14
_NOISE_STEPS = 96


def paper_set(
    name: str, observations: int | None = None, seed: int = 0, scale: float = 1.0
) -> tuple[list[Array], list[str]]:
    """Event times and labels, by default 20 observations a class. `scale` multiplies the rates."""
    classes = PAPER_SETS[name]
    rng = np.random.default_rng(seed)
    count = observations or 20 * len(classes)
    labels = [classes[number * len(classes) // count] for number in range(count)]
    return [thin(PAPER_RATES[label], 100, 0, PAPER_END, rng, scale) for label in labels], labels


def kind_profiles(hours: Array, kinds: int, overlap: float = 0.0) -> Array:
    """The share of a day's events per hour, of shape (kinds, len(hours)). `overlap` blends each toward their mean."""
    profiles = np.full((kinds, len(hours)), 0.01 / 24)
    for profile, bumps in zip(profiles, STORE_KINDS.values(), strict=False):
        for centre, width, share in bumps:
            distance = (hours - centre + 12) % 24 - 12
            profile += 0.99 * share * np.exp(-0.5 * (distance / width) ** 2) / (width * np.sqrt(2 * np.pi))
    return (1 - overlap) * profiles + overlap * profiles.mean(axis=0)


@dataclass(frozen=True)
class Chain:
    """Stores of several kinds, with log-normal volumes, each straying smoothly from its kind's day by `noise`."""

    stores: int
    median_events: float
    kinds: int = 6
    noise: float = 0.1
    overlap: float = 0.0
    volume_spread: float = 1.0
    seed: int = 0

    @classmethod
    def totalling(cls, stores: int, events: float, **options: Any) -> "Chain":
        """The chain whose stores expect `events` in all."""
        return cls(stores, events / cls(stores, 1.0, **options).volume.sum(), **options)

    @cached_property
    def kind(self) -> Array:
        return np.random.default_rng([self.seed, 0]).permutation(self.stores) % self.kinds

    @cached_property
    def volume(self) -> Array:
        return self.median_events * np.random.default_rng([self.seed, 1]).lognormal(0, self.volume_spread, self.stores)

    @cached_property
    def names(self) -> pa.Array:
        return pa.array([f"S{number:0{len(str(self.stores))}d}" for number in range(1, self.stores + 1)])

    @cached_property
    def _quirks(self) -> Array:
        """Each store's factor through the day: the first four harmonics, with mean 1."""
        angle = 2 * np.pi * (np.arange(_NOISE_STEPS) + 0.5) / _NOISE_STEPS * np.arange(1, 5)[:, None]
        waves = (np.r_[np.sin(angle), np.cos(angle)] * self.noise / 2).astype(np.float32)
        sizes = np.random.default_rng([self.seed, 2]).standard_normal((self.stores, 8), dtype=np.float32)
        return np.exp(sizes @ waves - np.float32(self.noise**2 / 2))

    @cached_property
    def _ceiling(self) -> Array:
        return self._quirks.max(axis=1)

    @cached_property
    def _quantiles(self) -> Array:
        edges = np.linspace(0, 24, 2881)
        profiles = kind_profiles((edges[1:] + edges[:-1]) / 2, self.kinds, self.overlap)
        shares = np.linspace(0, 1, _QUANTILES + 1)
        return np.concatenate([np.interp(shares, np.r_[0, np.cumsum(p)] / p.sum(), edges) for p in profiles])

    def draw(self, share: float = 1.0, stream: int = 0) -> tuple[Array, Array]:
        """Stores, in rising order, and hours of the day, for `share` of all the events.

        Candidates follow the kind's profile, and are thinned by the store's own factor.
        """
        rng = np.random.default_rng([self.seed, 3, stream])
        store = np.repeat(np.arange(self.stores, dtype=np.int32), rng.poisson(share * self.volume * self._ceiling))
        position = rng.random(len(store)) * _QUANTILES
        below = position.astype(np.int64)
        at = self.kind[store] * (_QUANTILES + 1) + below
        hours = self._quantiles[at] + (position - below) * (self._quantiles[at + 1] - self._quantiles[at])
        step = np.minimum((hours * (_NOISE_STEPS / 24)).astype(np.int64), _NOISE_STEPS - 1)
        kept = rng.random(len(store), dtype=np.float32) * self._ceiling[store] < self._quirks[store, step]
        return store[kept], hours[kept]

    def arrays(self) -> list[Array]:
        """Each store's event times, as hours of the day."""
        store, hours = self.draw()
        return np.split(hours, np.searchsorted(store, np.arange(1, self.stores)))

    def day(self, number: int, days: int) -> Iterator[pa.Table]:
        """One of `days` days as a till log has it: to the second, and in time order. Large days come in parts."""
        parts = int(self.volume.sum() / days // 20e6) + 1
        midnight = ((FIRST_DAY - dt.date(1970, 1, 1)).days + number) * DAY
        for part in range(parts):
            store, hours = self.draw(1 / days / parts, stream=1 + number * parts + part)
            mixed = np.random.default_rng([self.seed, 4, number]).integers(0, 2**14, len(store))
            rows = np.sort(np.minimum(hours * 3600, 86399).astype(np.int64) << 46 | mixed << 32 | store)
            times = pa.array(midnight + (rows >> 46) * SECOND, pa.timestamp("us"))
            yield pa.table({"store": self.names.take(rows.astype(np.int32)), "ts": times})


def till_log(chain: Chain, days: int) -> tuple[pa.Table, pa.Table]:
    """A chain's line items as a till exports them, and its list of stores. One store's till stops at 14:00."""
    rng = np.random.default_rng([chain.seed, 5])
    receipts = pa.concat_tables(p for d in range(days) for p in chain.day(d, days))
    broken = chain.names[int(np.argsort(chain.volume)[chain.stores // 2])]
    receipts = receipts.filter(
        pc.invert(pc.and_(pc.equal(receipts["store"], broken), pc.greater_equal(pc.hour(receipts["ts"]), 14)))
    )
    number = np.repeat(np.arange(len(receipts)), 1 + rng.poisson(0.8, len(receipts)))
    lines = receipts.take(number)
    log = {
        "Date": lines["ts"].cast(pa.date32()),
        "Time": lines["ts"].cast(pa.time32("s")),
        "Store": lines["store"],
        "Receipt": 100_001 + number,
        "Item": pa.array(ITEMS).take(items := rng.integers(len(ITEMS), size=len(number))),
        "Channel": _channels(chain, receipts).take(number),
        "Price": pa.array(PRICES).take(items),
    }
    setting = np.where(
        rng.random(chain.stores) < 0.7, chain.kind % len(SETTINGS), rng.integers(len(SETTINGS), size=chain.stores)
    )
    return pa.table(log), pa.table({"Store": chain.names, "Setting": pa.array(SETTINGS).take(setting)})


def _channels(chain: Chain, receipts: pa.Table) -> pa.Array:
    """Each kind of store has a mix of its own, and deliveries grow in the evening."""
    rng, store = np.random.default_rng([chain.seed, 6]), pc.index_in(receipts["store"], chain.names).to_numpy()
    odds = (np.array(CHANNEL_ODDS)[chain.kind % len(CHANNEL_ODDS)] * rng.lognormal(0, 0.2, (chain.stores, 3)))[store]
    odds[:, 2] *= np.where(pc.hour(receipts["ts"]).to_numpy() >= 19, 3, 1)
    return pa.array(CHANNELS).take((np.log(odds) + rng.gumbel(size=odds.shape)).argmax(axis=1))


# Each kind of driver works some districts, each around an hour: km east and north, spread in km, hour, share.
DRIVER_KINDS = {
    "inbound": ((-6, 4, 1.8, 8, 0.5), (1, 0, 1.2, 18, 0.5)),
    "outbound": ((1, 0, 1.2, 8, 0.5), (-6, 4, 1.8, 18, 0.5)),  # the same places and hours, paired the other way
    "airport": ((8, -6, 0.8, 6, 0.35), (8, -6, 0.8, 15, 0.35), (1, 0, 1.5, 12, 0.3)),
    "nightlife": ((3, 5, 1.0, 23, 0.6), (1, 0, 2.0, 21, 0.4)),
}
CITY = (10.0, 50.0)  # the longitude and latitude of a city that is not there


def pickups(drivers: int, each: float, kinds: int = 4, seed: int = 0, day: int = 0) -> tuple[dict[str, Array], Array]:
    """A day's `driver`, `lon`, `lat` and `hour` of about `each` pick-ups a driver, in time order, and their kinds."""
    kind = np.random.default_rng([seed, 0]).permutation(drivers) % kinds
    home = np.random.default_rng([seed, 1]).normal(0, 0.25, (drivers, 2))
    rng = np.random.default_rng([seed, 2, day])
    driver = np.repeat(np.arange(drivers, dtype=np.int32), rng.poisson(each, drivers))
    districts = np.array([district for own in DRIVER_KINDS.values() for district in own])
    chosen = districts[np.searchsorted(np.cumsum(districts[:, 4]), kind[driver] + rng.random(len(driver)) * 0.999999)]
    km = chosen[:, :2] + home[driver] + chosen[:, 2:3] * rng.normal(size=(len(driver), 2))
    hour = (chosen[:, 3] + 2 * rng.normal(size=len(driver))) % 24
    order, (lon, lat) = np.argsort(hour), (CITY + km / (71.7, 111.2)).T
    return {"driver": driver[order], "lon": lon[order].round(5), "lat": lat[order].round(5), "hour": hour[order]}, kind


def pickup_table(drivers: int, each: float, kinds: int = 4, seed: int = 0, day: int = 0) -> pa.Table:
    found, _ = pickups(drivers, each, kinds, seed, day)
    seconds = ((FIRST_DAY - dt.date(1970, 1, 1)).days + day) * 86400 + (found.pop("hour") * 3600).astype(np.int64)
    return pa.table({**found, "ts": pa.array(seconds * SECOND, pa.timestamp("us"))})
