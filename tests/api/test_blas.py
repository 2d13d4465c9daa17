import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from nhpp_dask import InputError, NHPPClassifier, NHPPMixture, run_job
from nhpp_dask.api.blas import one_blas_thread
from nhpp_dask.model import estep

X = [np.random.default_rng(peak).normal(peak, 1, 50) for peak in (9, 15) * 6]
EVENTS = pd.DataFrame({"id": np.repeat(range(12), 50), "t": np.concatenate(X)})


def threads():
    return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    with threadpool_limits(2, "blas"):
        yield


@pytest.mark.parametrize(
    "call",
    [
        lambda: run_job("cluster", EVENTS, id="id", time="t", period=24, k=2),
        lambda: NHPPMixture(2, window=(0, 24)).fit(X),
        lambda: NHPPClassifier(window=(0, 24)).fit(X, [0, 1] * 6),
    ],
)
def test_a_call_works_with_one_thread_and_restores_the_callers(monkeypatch, call):
    seen, memberships = [], estep.memberships

    def watched(*arguments, **keywords):
        seen.append(seen[0] if seen else threads())
        return memberships(*arguments, **keywords)

    monkeypatch.setattr(estep, "memberships", watched)
    call()
    assert seen[0] == {1} and threads() == {2}


def test_a_call_that_fails_restores_them_too():
    with pytest.raises(InputError):
        run_job("cluster", EVENTS, id="nobody", time="t")
    assert threads() == {2}


def test_calls_that_overlap_may_end_in_any_order():
    first, second = one_blas_thread(), one_blas_thread()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert threads() == {1}
    second.__exit__(None, None, None)
    assert threads() == {2}
