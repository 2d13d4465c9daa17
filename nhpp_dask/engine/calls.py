"""A task's call, on its way to a worker. The scheduler has to import this module, so it is light."""

import pickle
from typing import Any

from nhpp_dask import __version__, secrets
from nhpp_dask.errors import RunError


class Box:
    """Keeps Dask from searching a value for futures and from hashing it, which for 10,000 paths takes seconds.

    It travels sealed, so that the scheduler neither rebuilds the value nor imports what it needs.
    """

    def __init__(self, value: Any) -> None:
        self.value = value

    def __dask_tokenize__(self) -> int:
        return id(self)

    def __reduce__(self) -> tuple[Any, ...]:
        from distributed.protocol.pickle import dumps

        buffers: list[pickle.PickleBuffer] = []
        return _Sealed, (dumps(self.value, buffer_callback=buffers.append), buffers)


class _Sealed:
    def __init__(self, header: bytes, buffers: list[Any]) -> None:
        self.header = header
        self.buffers = buffers

    def __dask_tokenize__(self) -> int:
        return id(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Sealed, (self.header, list(map(pickle.PickleBuffer, self.buffers)))

    @property
    def value(self) -> Any:
        return pickle.loads(self.header, buffers=self.buffers)


def boxed(argument: Any) -> Any:
    from distributed import Future

    first = argument[0] if isinstance(argument, list) and argument else argument
    return argument if isinstance(first, Future | int) else Box(argument)


def checked_call(version: str, timeout: float, vault: secrets.Vault, function: Box, *arguments: Any) -> Any:
    """Workers can join after the check at the start. Bad input is a result, so that it fills no log with tracebacks."""
    if version != __version__:
        raise RunError(f"A worker has nhpp-dask {__version__} and the driver {version}. Install the same on both.")
    from nhpp_dask.storage import timeouts

    for argument in arguments:
        for item in argument if isinstance(argument, list) else [argument]:
            if isinstance(item, RunError):
                return item
    opened = (argument.value if isinstance(argument, Box | _Sealed) else argument for argument in arguments)
    try:
        with timeouts.at_most(timeout), secrets.using(vault):
            return function.value(*opened)
    except RunError as error:
        return error.with_traceback(None)
