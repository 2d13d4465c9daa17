"""A run as Python callers get it."""

from __future__ import annotations

import json
import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

from nhpp_dask import storage
from nhpp_dask.results.run import Run
from nhpp_dask.runs import formats
from nhpp_dask.settings.validation import refuse_mistyped_url

if TYPE_CHECKING:
    import pandas as pd


class Results:
    """What `run_job` and `load_run` return.

    assignments, groups, rates: pandas frames of the run folder's tables. `folds`, `changes`, `alerts`, `incidents`,
    `profiles`, `values` and `comparison` are None unless it has them.
    summary: the content of summary.json.
    model: a fitted `NHPPMixture` or `NHPPClassifier`.
    folder: where the run is saved, or None.

    A long table of a saved run is read when it is first asked for.
    """

    def __init__(self, run: Run) -> None:
        self._run, self.folder = run, run.folder
        self.summary: dict[str, Any] = json.loads(formats.encode("summary", run.summary))

    def __repr__(self) -> str:
        summary, where = self.summary, f", in {self.folder}" if self.folder else ""
        return f"<{summary['command']} run: {summary['observations']:,} observations, k = {summary['k']}{where}>"

    def _repr_html_(self) -> str:
        from nhpp_dask.report.notebook import render_brief

        return render_brief(self._run)

    @cached_property
    def assignments(self) -> pd.DataFrame:
        return self._frame("assignments")

    @cached_property
    def rates(self) -> pd.DataFrame:
        return self._frame("rates")

    @cached_property
    def groups(self) -> pd.DataFrame:
        return self._run.groups_table().to_pandas()

    @cached_property
    def values(self) -> pd.DataFrame | None:
        return self._frame("values")

    @cached_property
    def comparison(self) -> pd.DataFrame | None:
        return self._frame("comparison")

    @cached_property
    def folds(self) -> pd.DataFrame | None:
        return self._frame("folds")

    @cached_property
    def changes(self) -> pd.DataFrame | None:
        return self._frame("changes")

    @cached_property
    def alerts(self) -> pd.DataFrame | None:
        return self._frame("alerts")

    @cached_property
    def incidents(self) -> pd.DataFrame | None:
        return self._frame("incidents")

    @cached_property
    def profiles(self) -> pd.DataFrame | None:
        return self._frame("profiles")

    @cached_property
    def model(self) -> Any:
        from nhpp_dask.api.estimators import estimator_of

        return estimator_of(self._run.model, self._run.summary, dict(self._run.diagnostics))

    def report(self, path: str | os.PathLike[str] | None = None) -> str:
        """The report as HTML, which is also written to `path` if one is given."""
        from nhpp_dask.report.page import render

        page = render(self._run)
        if path is not None:
            refuse_mistyped_url(path, "The path")
            storage.write_bytes(storage.absolute(os.fspath(path)), page.encode(errors="backslashreplace"))
        return page

    def _drawn(self) -> Run:
        return self._run

    def _frame(self, name: str) -> Any:
        if name in self._run.rows:
            return self._run.rows[name].whole().to_pandas()
        return self._run.tables[name].to_pandas() if name in self._run.tables else None
