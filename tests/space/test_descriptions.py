import numpy as np
import pandas as pd
import pytest

from nhpp_dask import run_job

WIDE = (-20, -20, 20, 20)  # all the events are in its middle ninth


def first_traits(*kinds, **options):
    """Each kind is an x and an hour."""
    rng, store = np.random.default_rng(0), np.repeat(np.arange(24), 300)
    x, hour = np.array(kinds)[store % 2].T
    frame = pd.DataFrame(
        {"store": store, "x": rng.normal(x, 1.2), "y": rng.normal(0 * x, 1.2), "t": rng.normal(hour, 2)}
    )
    labels = pd.DataFrame({"store": range(24), "label": np.arange(24) % 2})
    run = run_job("train", frame, id="store", x="x", y="y", box=WIDE, by="shape", labels=labels, **options)
    return [group["traits"][0] for group in run.summary["groups"]]


def test_directions_are_from_the_middle_of_the_events():
    left, right = first_traits((2, 9), (8, 9))
    assert [(trait["direction"], trait["part"]) for trait in (left, right)] == [("more", "left"), ("more", "right")]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("apart", [0, 4])
def test_a_difference_in_time_alone_is_not_put_down_to_a_place(apart):
    early, _ = first_traits((-apart, 9), (apart, 12), time="t", period=24, space_basis=12)
    assert ("box" in early) == bool(apart)
