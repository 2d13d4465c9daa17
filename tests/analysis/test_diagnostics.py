import numpy as np
import pandas as pd
import pytest

from nhpp_dask.simulate import Chain
from tests.analysis.trials import band_coverage, outlier_scores
from tests.helpers import summary, table, write


@pytest.mark.parametrize("noise", [0, 0.1])
def test_bands_cover_the_truth_about_95_times_in_100_unless_smoothing_shifts_the_rate(noise):
    assert np.mean([band_coverage(noise, seed, smooth=0) for seed in range(4)]) == pytest.approx(0.95, abs=0.03)
    assert band_coverage(noise, 0) > 0.88


@pytest.mark.parametrize("noise", [0, 0.1])
def test_planted_outliers_stand_out_and_large_stores_do_not(noise):
    scores, volumes = outlier_scores(noise, 0)
    assert set(range(10)) <= set(np.argsort(-scores)[:20])
    by_size = scores[10:][np.argsort(volumes[10:])]
    assert abs(np.median(by_size[-50:]) - np.median(by_size[:50])) < 0.75


@pytest.mark.parametrize(
    ("noise", "step", "flags"),
    [(0, 0, ""), (0, 1, "--resolution 1"), (0, 1 / 12, ""), (0.2, 0, ""), (0.2, 1, "--resolution 1")],
)
def test_the_papers_dispersion_and_test_of_fit_see_noise_and_not_rounding(cli, noise, step, flags):
    store, hours = Chain(400, 3000, 2, noise).draw()
    write("a.parquet", store=store, ts=np.floor(hours / step) * step if step else hours)
    cli(f"cluster a.parquet --id store --time ts --period 24 --by shape --no-auto -k 2 --no-report --out run {flags}")
    for group in summary("run")["groups"]:
        if noise:
            assert group["dispersion"] > 3
            assert group["poor_fit_share"] > 0.5
        else:
            assert group["dispersion"] == pytest.approx(1, abs=0.12)
            assert group["poor_fit_share"] < 0.09


def test_a_lone_observation_still_gets_a_band(cli):
    write("a.parquet", pd.DataFrame({"store": 1, "ts": np.random.default_rng(0).uniform(0, 10, 10_000)}))
    cli("cluster a.parquet --id store --time ts --start 0 --end 10 -k 1 --smooth 0 --no-report --out run")
    rates = table("run", "rates")
    assert 0.85 < ((rates.lower < 1000) & (rates.upper > 1000)).mean() < 1
