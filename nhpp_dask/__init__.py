"""Cluster and classify observations by when their events happen.

The names below are the whole public interface. They load on first use, which keeps the command's start-up short.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.5.0"
__all__ = [
    "HeldBack",
    "InputError",
    "Locked",
    "NHPPClassifier",
    "NHPPMixture",
    "RunError",
    "fit_rate",
    "load_model",
    "load_run",
    "plot_run",
    "reduce_events",
    "run_job",
]

if TYPE_CHECKING:
    from nhpp_dask.api.estimators import NHPPClassifier, NHPPMixture, load_model
    from nhpp_dask.api.jobs import load_run, run_job
    from nhpp_dask.api.plotting import plot_run
    from nhpp_dask.api.rates import fit_rate
    from nhpp_dask.api.reducing import reduce_events
    from nhpp_dask.errors import HeldBack, InputError, Locked, RunError

_HOMES = {
    **dict.fromkeys(("HeldBack", "InputError", "Locked", "RunError"), "errors"),
    **dict.fromkeys(("NHPPClassifier", "NHPPMixture", "load_model"), "api.estimators"),
    **dict.fromkeys(("load_run", "run_job"), "api.jobs"),
    "plot_run": "api.plotting",
    "fit_rate": "api.rates",
    "reduce_events": "api.reducing",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
