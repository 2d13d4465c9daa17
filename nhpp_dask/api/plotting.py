"""`plot_run`."""

import os
from typing import Any

from matplotlib.figure import Figure

from nhpp_dask.errors import InputError
from nhpp_dask.report.plots import figures
from nhpp_dask.runs.run import Run


def plot_run(run: Any) -> dict[str, Figure]:
    """Matplotlib figures by name: `rates`, `rate_<name>`, `heat_map`, and for a range of k `stability` and `bic`.

    run: a run folder, a run from `run_job` or `load_run`, or a fitted estimator. A model from `load_model` has seen
    no observations, so it has no heat map.
    """
    if isinstance(run, str | os.PathLike):
        return figures(Run.read(os.fspath(run)))
    if not hasattr(run, "_drawn"):
        raise InputError(f"plot_run takes a run, its folder or a fitted estimator, not {type(run).__name__}.")
    return figures(run._drawn())
