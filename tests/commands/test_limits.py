"""What is slow is announced, and what is past a limit is refused before the work."""

import logging

import numba
import pandas as pd

from nhpp_dask import compiled


def test_too_many_classes_are_refused_before_any_event_is_read(cli):
    pd.DataFrame({"store": range(10_000), "label": range(10_000)}).to_csv("labels.csv", index=False)
    said = cli("train missing.parquet --id store --time ts --labels labels.csv --out run", code=2).err
    assert "labels.csv has 10,000 different labels, and the limit is 200" in said


def test_compiling_is_announced_once_and_only_for_our_own_kernels(caplog, monkeypatch):
    def compile_one(module):
        def double(x):
            return 2 * x

        double.__module__ = module
        assert numba.njit(double)(2) == 4
        return sum("compiling" in record.message for record in caplog.records)

    monkeypatch.setattr(compiled.ANNOUNCER, "is_told", False)
    with caplog.at_level(logging.INFO, "nhpp_dask"):
        assert [compile_one(module) for module in (__name__, "nhpp_dask.model", "nhpp_dask.model")] == [0, 1, 1]
