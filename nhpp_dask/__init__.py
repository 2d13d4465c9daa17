"""Cluster and classify observations by when their events happen.

The names below are the whole public interface. They load on first use, which keeps the command's start-up short.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"
__all__ = ["InputError", "NHPPClassifier", "NHPPMixture", "fit_rate", "load_model", "plot_run", "reduce_events"]

if TYPE_CHECKING:
    from nhpp_dask.api.estimators import NHPPClassifier, NHPPMixture, load_model, reduce_events
    from nhpp_dask.errors import InputError
    from nhpp_dask.model.rate import fit_rate
    from nhpp_dask.report.plots import plot_run

_HOMES = {"InputError": "errors", "fit_rate": "model.rate", "plot_run": "report.plots"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'api.estimators')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
