"""Job files: TOML with a `command`, and that command's flags as keys."""

import glob
import os
import tomllib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from nhpp_dask.errors import InputError, RunError, suggestion
from nhpp_dask.secrets import parted
from nhpp_dask.settings.databases import anchored
from nhpp_dask.settings.jobs import COMMANDS, PATH_KEYS, InspectJob, Job
from nhpp_dask.settings.reading import InDatabase
from nhpp_dask.settings.validation import Lacking, Settings, validate

LOCAL, EXISTING = {"workers", "memory_limit"}, {"scheduler", "scheduler_file"}


def read_job(path: str) -> tuple[str, dict[str, Any]]:
    """The command and its settings, with paths taken as relative to the file."""
    values = _parsed(path)
    command = values.pop("command", None)
    if not isinstance(command, str) or command not in COMMANDS:
        hint = suggestion(command, list(COMMANDS)) if isinstance(command, str) else ""
        raise InputError(f'{path} needs a line such as command = "cluster", naming one of {", ".join(COMMANDS)}.{hint}')
    folder = os.path.dirname(os.path.abspath(path))
    for key in values.keys() & set(PATH_KEYS):
        value = values[key]
        values[key] = [_beside(folder, item) for item in value] if isinstance(value, list) else _beside(folder, value)
    return command, values


def _parsed(path: str) -> dict[str, Any]:
    """Return the file's keys. The error is raised with no cause, since the parsers' own hold the file's whole text."""
    try:
        raw = Path(path).read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a"))
    except OSError as error:
        problem = f"Cannot read the job file {parted(path)}: {error.strerror}. Check the path."
    except UnicodeDecodeError:
        problem = f"{path} is not UTF-8 text. Save it as UTF-8."
    except tomllib.TOMLDecodeError as error:
        problem = f"{path} is not valid TOML: {error}. Text goes in straight quotes, and Windows paths in single ones."
    raise InputError(problem)


def _beside(folder: str, value: Any) -> Any:
    if not isinstance(value, str) or not value:
        return value
    if "://" in value or (parted(value) != value and not glob.glob(value.partition("/")[0], root_dir=folder)):
        return anchored(value, folder)  # a folder in front would make a secret look like part of a path
    joined = os.path.join(folder, os.path.expanduser(value))
    pattern = glob.has_magic(value) and not os.path.exists(joined)
    return os.path.normpath(os.path.join(glob.escape(folder), os.path.expanduser(value)) if pattern else joined)


def checked_job(
    command: str,
    saved: Mapping[str, Any],
    given: Mapping[str, Any],
    file: str | None,
    spell: Callable[[str], str] = str,
    required: Sequence[str] = (),
) -> Settings:
    """The settings that are `given`, over those `saved` in the job `file`."""
    # A cluster that is given replaces the file's, of whichever kind.
    beaten = LOCAL | EXISTING if given.keys() & EXISTING else EXISTING if given.keys() & LOCAL else set()
    if given.keys() & InDatabase.model_fields.keys():  # and so does a table or a query
        beaten = beaten | InDatabase.model_fields.keys()
    values = {**{key: value for key, value in saved.items() if key not in beaten}, **given}
    if issubclass(COMMANDS[command], Job) and command != "predict" and not values.get("model"):
        required = [
            *([] if values.get("per") else ["id"]),
            *([] if values.keys() & {"x", "y", "lon", "lat", "point"} else ["time"]),
            *required,
        ]
    try:
        return validate(COMMANDS[command], values, lambda n: n if file and n not in given else spell(n), required)
    except InputError as error:
        hint = _columns_hint(values) if isinstance(error, Lacking) and command != "simulate" else ""
        raise InputError(f"{file}: {error}{hint}" if file else f"{error}{hint}") from None


def _columns_hint(values: Mapping[str, Any]) -> str:
    """Events that cannot be opened have their say once the flags are right."""
    with suppress(RunError, OSError):
        job = validate(InspectJob, {key: values[key] for key in values.keys() & InspectJob.model_fields.keys()})
        from nhpp_dask.inspection.sample import column_names

        if names := column_names(job):
            listed = ", ".join(repr(name[:60]) for name in names[:60]) + (" and more" if names[60:] else "")
            return f" The events' columns are {listed}. `nhpp-dask inspect` on them suggests a whole command."
    return ""
