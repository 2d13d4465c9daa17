"""status.json: how the last nightly run ended, for whatever watches the schedule."""

import datetime as dt
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from nhpp_dask import storage
from nhpp_dask.errors import HeldBack, Locked, explained
from nhpp_dask.runs import formats
from nhpp_dask.secrets import redact


@dataclass
class Status:
    """`run` is tonight's folder within `out`, once it is written."""

    out: str
    as_of: dt.date
    message: str = ""
    run: str | None = None
    alerts: int = 0

    @contextmanager
    def recorded(self) -> Iterator["Status"]:
        """A run that has lost its lock leaves the file to the one that has it."""
        try:
            yield self
        except Locked:
            raise
        except BaseException as error:
            self._write("held" if isinstance(error, HeldBack) else "failed", explained(error))
            raise
        self._write("published", self.message)

    def _write(self, state: str, message: str) -> None:
        finished = dt.datetime.now(dt.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        content = {"state": state, "as_of": self.as_of.isoformat(), "finished": finished, "message": redact(message)}
        with storage.optional("status.json could not be written"):
            document = formats.encode("status", content | {"run": self.run, "alerts": self.alerts}, indent=2)
            storage.write_bytes(f"{self.out}/status.json", document)
