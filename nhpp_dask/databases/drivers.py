"""ADBC's packages, which are an extra."""

from importlib import import_module
from types import ModuleType

from nhpp_dask.errors import InputError

MANAGER = "adbc_driver_manager"


def driver_module(name: str, url: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"{url} is a database, which needs {name}. Install this package with its extra, on the driver and the "
            "workers: pip install '.[databases]'."
        ) from None
