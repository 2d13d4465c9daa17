"""A simulated loyalty scheme's log, with a column or a side file for every feature. It is written once."""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from nhpp_dask.simulate import CHANNELS, Chain
from tests.benchmarks import stores

DAYS = 56
EVENTS = 50  # of the median customer
TINY_FILES = 10_000
CUSTOMERS_A_SHOP = 100


@dataclass(frozen=True)
class Log:
    """Four kinds of customers with patterns of their own. From halfway on, a tenth come three hours earlier."""

    folder: Path
    chain: Chain

    @classmethod
    def of(cls, customers):
        chain = Chain(int(customers * stores.SCALE), EVENTS, 4, noise=0.3, overlap=0.2, volume_spread=0.5, seed=46)
        log = cls(stores.ROOT / f"loyalty-{chain.stores}", chain)
        if not Path(log.attributes).exists():
            log._write()
        return log

    @property
    def events(self):
        return str(self.folder / "events")

    @property
    def tiny_files(self):
        return str(self.folder / "tiny")

    @property
    def csv(self):
        return str(self.folder / "events.csv")

    @property
    def attributes(self):
        return str(self.folder / "attributes.csv")

    @property
    def sizes(self):
        return {"observations": self.chain.stores, "events": int(self.chain.volume.sum())}

    def labels(self, classes, most=None):
        """Classes beyond the four kinds part a kind at random."""
        path = self.folder / f"labels-{classes}-{most}.csv"
        if not path.exists():
            label = self.chain.kind + 4 * np.random.default_rng(0).integers(classes // 4, size=self.chain.stores)
            pd.DataFrame({"customer": self.chain.names.to_pylist(), "label": label})[:most].to_csv(path, index=False)
        return str(path)

    def _write(self):
        days = [self._day(number) for number in range(DAYS)]
        bare = pa.concat_tables(days).select(["customer", "ts"])
        edges = np.linspace(0, len(bare), TINY_FILES + 1).astype(int)
        tiny = [bare.slice(first, last - first) for first, last in itertools.pairwise(edges)]
        for folder, tables in ((self.events, days), (self.tiny_files, tiny)):
            Path(folder).mkdir(parents=True, exist_ok=True)
            for number, table in enumerate(tables):
                pq.write_table(table, f"{folder}/part-{number:05d}.parquet")
        bare.to_pandas().to_csv(self.csv, index=False)
        self._attributes().to_csv(self.attributes, index=False)

    def _day(self, number):
        rng = np.random.default_rng(number)
        day = pa.concat_tables(self.chain.day(number, DAYS)).to_pandas()
        who = day.store.str[1:].astype(int).to_numpy() - 1
        kind, midnight = self.chain.kind[who], day.ts.dt.normalize()
        earlier = pd.to_timedelta(np.where((who % 10 == 0) & (number >= DAYS // 2), 3, 0), "h")
        homes = np.random.default_rng(0).normal(0, 0.02, (2, self.chain.stores))
        columns = {
            "customer": day.store,
            "ts": midnight + (day.ts - midnight - earlier) % pd.Timedelta(days=1),
            "shop": who // CUSTOMERS_A_SHOP,
            "receipt": number * 10**8 + np.arange(len(day)),
            "channel": np.array(CHANNELS)[(rng.random(len(day)) ** (1 + kind / 2) * 3).astype(int)],
            "amount": rng.integers(100, 5000, len(day)) / 100,
            "lon": -1.2 + 0.08 * (kind % 2) + homes[0, who] + rng.normal(0, 0.02, len(day)),
            "lat": 52.9 + 0.08 * (kind // 2) + homes[1, who] + rng.normal(0, 0.02, len(day)),
        }
        return pa.Table.from_pandas(pd.DataFrame(columns), preserve_index=False)

    def _attributes(self):
        """Half are numbers and half categories. The first of each goes with the kind."""
        rng, size = np.random.default_rng(0), self.chain.stores
        columns = {"customer": self.chain.names.to_pylist()}
        for number in range(50):
            lean = self.chain.kind if number == 0 else 0
            columns[f"measure_{number}"] = np.round(rng.normal(10 + lean, 2, size), 2)
            columns[f"sort_{number}"] = np.array(list("abcdefgh"))[rng.integers(5, size=size) + lean]
        return pd.DataFrame(columns)
