"""status.json: how the newest date that was tried ended, for whatever watches the schedule."""

import datetime as dt
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from nhpp_dask import storage
from nhpp_dask.errors import HeldBack, InputError, Locked, explained
from nhpp_dask.runs import formats
from nhpp_dask.secrets import redact

ZONES_AHEAD = dt.timedelta(1)  # how far a local date may be ahead of UTC's


def ending_of(error: BaseException) -> tuple[str, str]:
    """The state and the message of a night that this ended."""
    return "held" if isinstance(error, HeldBack) else "failed", redact(explained(error))


@dataclass
class Status:
    """`run` is tonight's folder within `out`, once it is written. `filling_in` is whether a later date is published.

    `alone` is whether the folder is to keep nothing of other dates, whose status may name members.
    """

    out: str
    as_of: dt.date
    message: str = ""
    run: str | None = None
    alerts: int = 0
    incidents: dict[str, int] = field(default_factory=dict)
    filling_in: bool = False
    alone: bool = False

    @property
    def location(self) -> str:
        return f"{self.out}/status.json"

    @contextmanager
    def recorded(self) -> Iterator["Status"]:
        """A run that has lost its lock leaves the file to the one that has it."""
        try:
            yield self
        except Locked:
            raise
        except BaseException as error:
            self._write(*ending_of(error))
            raise
        self._write("published", self.message)

    def _write(self, state: str, message: str) -> None:
        content = {
            "state": state,
            "as_of": self.as_of.isoformat(),
            "finished": dt.datetime.now(dt.UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
            "message": redact(message),
            "run": self.run,
            "alerts": self.alerts,
            "incidents": self.incidents,
        }
        with storage.optional("status.json could not be written"):
            if not self.filling_in and (self.alone or not self._speaks_of_later_date()):
                storage.write_even_if_full(self.location, formats.encode("status", content, indent=2))

    def _speaks_of_later_date(self) -> bool:
        """A date that was tried before it had come is a slip, and must not hide the real nights until then."""
        try:
            saved = formats.load("status", self.location)
            date = dt.date.fromisoformat(saved["as_of"])
            finished = dt.datetime.fromisoformat(saved["finished"]).date()
        except (InputError, KeyError, TypeError, ValueError):
            return False
        return self.as_of < date <= finished + ZONES_AHEAD
