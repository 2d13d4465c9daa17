"""`plot_run`."""

import os
from typing import Any

from matplotlib.figure import Figure

from nhpp_dask.errors import InputError
from nhpp_dask.report.plots import figures
from nhpp_dask.runs.stored import read_run


def plot_run(run: Any) -> dict[str, Figure]:
    """Draw a run or a fitted estimator with Matplotlib.

    Parameters
    ----------
    run : run, run folder or fitted estimator
        A model from `load_model` holds no observations, so no `heat_map` is drawn for it.

    Returns
    -------
    dict of Figure
        By name: `rates`, `rate_<name>`, `heat_map`, and for a range of k `stability` and `bic`.

    Examples
    --------
    >>> import numpy as np
    >>> from nhpp_dask import NHPPMixture, plot_run
    >>> rng = np.random.default_rng(0)
    >>> X = [rng.normal(peak, 1.5, 300) for peak in (9, 15) * 3]
    >>> sorted(plot_run(NHPPMixture(2, window=(0, 24)).fit(X)))
    ['heat_map', 'rate_0', 'rate_1', 'rates']
    """
    if isinstance(run, str | os.PathLike):
        return figures(read_run(os.fspath(run)))
    if not hasattr(run, "_drawn"):
        raise InputError(f"plot_run takes a run, its folder or a fitted estimator, not {type(run).__name__}.")
    return figures(run._drawn())
