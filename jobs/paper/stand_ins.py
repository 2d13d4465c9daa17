"""Simulations with the size and the described shapes of the paper's private data.

They show that the protocol runs at that size. Their accuracies follow from the numbers chosen here, and say nothing
about the real data.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from protocol import Array, Events

EVENTS = 10_000
RETAIL_DAYS = 1272  # 6 September 2011 to 28 February 2015


@dataclass(frozen=True)
class StandIn:
    data: Events
    times: list[Array]
    shares: Array
    labels: Array
    unit: str


def _bump(t: Array, centre: float, width: float, period: float) -> Array:
    return np.exp(-0.5 * (((t - centre + period / 2) % period - period / 2) / width) ** 2)


def _draw(profiles: list[Array], labels: list[str], end: float, bins: int, unit: str) -> StandIn:
    rng, steps = np.random.default_rng(0), len(profiles[0])
    times = [(rng.choice(steps, EVENTS, p=p / p.sum()) + rng.random(EVENTS)) * end / steps for p in profiles]
    frame = pd.DataFrame({"id": np.repeat(np.arange(len(times)), EVENTS), "t": np.concatenate(times)})
    shares = np.array([np.histogram(t, bins, (0, end))[0] / EVENTS for t in times])
    return StandIn(Events(frame, {"time": "t", "start": 0, "end": end}), times, shares, np.array(labels), unit)


def retail() -> StandIn:
    """37 high-street stores peak at Christmas. Of 37 travel stores, 22 peak in summer and 15 serve city shoppers."""
    day, rng = np.arange(RETAIL_DAYS) + 0.5, np.random.default_rng(1)
    christmas, summer = _bump(day, 103, 12, 365.25), _bump(day, 325, 45, 365.25)
    holiday_share = np.r_[rng.uniform(0, 0.15, 37), rng.uniform(0.7, 1, 22), rng.uniform(0.05, 0.4, 15)]
    profiles = [1 + 1.5 * (1 - share) * christmas + 0.7 * share * summer for share in holiday_share]
    return _draw(profiles, ["high street"] * 37 + ["travel"] * 37, RETAIL_DAYS, 42, "days from 6 September 2011")


def admissions() -> StandIn:
    """45 months each of poisonings, which peak at midnight, and of cardiac cases, which peak in the morning."""
    hour, rng = (np.arange(1440) + 0.5) / 60, np.random.default_rng(2)
    profiles = [1 + 2 * _bump(hour, peak + rng.normal(0, 0.2), 3.5, 24) for peak in [23.5] * 45 + [11.0] * 45]
    return _draw(profiles, ["poisoning"] * 45 + ["cardiac"] * 45, 24, 24, "hour of the day")
