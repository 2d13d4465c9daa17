"""Run folders, which appear whole or not at all."""

import json
import os
import shutil
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from nhpp_dask import storage
from nhpp_dask.engine.executor import Executor
from nhpp_dask.errors import InputError, RunError
from nhpp_dask.runs.written import LAST, Kind, Written
from nhpp_dask.secrets import with_secrets
from nhpp_dask.storage.stores import StoreError
from nhpp_dask.storage.timeouts import at_most

LEAST_BYTES = 2**16  # of any run
LEAST_BYTES_EACH = 16  # for an observation, however well its row compresses


@dataclass(frozen=True)
class Parts:
    """A folder of files with these `names`. `write` is given the folder, and puts them all there."""

    names: list[str]
    write: Callable[[str], None]


Content = bytes | Callable[[IO[bytes]], None] | Parts  # of a file, or what writes it
Files = Mapping[str, Content] | Iterable[tuple[str, Content]]  # by their paths within a folder


def resolve(folder: str) -> str:
    """The run that a folder stands for: itself, or the one that its latest.json points at."""
    pointer = f"{folder}/latest.json"
    if not storage.exists(pointer):
        return folder
    try:
        run = json.loads(storage.read_bytes(pointer))["run"].strip("/")
    except (ValueError, KeyError, TypeError, AttributeError):
        run = ""
    if not run or ".." in run.split("/") or not storage.exists(f"{folder}/{run}/{LAST}"):
        raise InputError(f'{pointer} does not point at a whole run. Make it read {{"run": "runs/NAME"}}.')
    return f"{folder}/{run}"


def check_free(out: str, overwrite: bool, kind: Kind = "run") -> Written:
    """Return what was written to `out` before. Raise InputError if it holds anything, unless `overwrite` is given.

    What a writing that never finished has left does not count.
    """
    present = {name for name in storage.children(out) if not storage.is_litter(name)}
    if "latest.json" in present:
        raise InputError(f"{out} is a nightly folder, which only nightly writes to. Choose another --out.")
    earlier = Written.read(out, kind)
    present.discard(earlier.record_name)
    if not earlier.finished:
        present -= {name.partition("/")[0] for name in earlier.names}
    if present and not overwrite:
        raise InputError(f"{out} already exists and is not empty. Choose another --out, or give --overwrite.")
    check_writable(out)
    check_room(out, LEAST_BYTES)
    return earlier


def check_writable(out: str) -> None:
    if storage.is_url(out):
        probe = f"{out}/{storage.probe_name()}"
        try:
            storage.write_bytes(probe, b"")
        except (OSError, ValueError, NotImplementedError) as error:
            raise InputError(f"Cannot write to {out} ({error}). Check the bucket and the credentials.") from None
        with storage.optional(f"The empty file {probe} could not be cleared away"):
            storage.remove(probe)
        return
    nearest = next(path for path in (Path(out), *Path(out).parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write to {out}: {nearest} is not a writable folder. Choose another --out.")


def check_room(out: str, needed: int) -> None:
    """A store's room is not known."""
    if not storage.is_url(out):
        disk = shutil.disk_usage(next(path for path in (Path(out), *Path(out).parents) if path.exists()))
        if disk.total and disk.free < needed:  # some mounts report no size at all
            raise RunError(
                f"There is no room in {out}: the run needs at least {needed / 1e6:,.1f} MB, and {disk.free / 1e6:,.1f} "
                f"MB are free. {storage.MAKE_ROOM}"
            )


def check_shared(out: str, executor: Executor) -> None:
    """Before any work that has workers write to `out`."""
    probe = f"{out}/{storage.probe_name()}"
    storage.write_bytes(probe, b"")
    try:
        problems = executor.on_each_worker(with_secrets(_try_replacing, probe))
    finally:
        with storage.optional(f"The empty file {probe} could not be cleared away"):
            storage.remove(probe)
    for worker, problem in sorted(problems.items()):
        if problem:
            raise InputError(
                f"The worker at {worker} cannot write to the driver's {out} ({problem}). Put --out on storage that the "
                "driver and every worker see at the same path, and give the workers the right to write there."
            )


def _try_replacing(probe: str) -> str:
    """A failing store is no fault of this worker's."""
    try:
        with at_most(2):
            storage.read_bytes(probe)  # unlike a question, this is not answered from a network mount's cache
            storage.write_bytes(probe, b"")
    except FileNotFoundError:
        return "it does not see a file that the driver put there"
    except StoreError:
        return ""
    except Exception as error:
        return str(error)
    return ""


def sees_probe(probe: str) -> bool:
    """Return whether this process can read a file that the driver has just written."""
    with suppress(Exception), at_most(2):  # a store may refuse in ways of its own
        storage.read_bytes(probe)
        return True
    return False


def write_folder(out: str, files: Files, overwrite: bool, kind: Kind = "run") -> None:
    """Write `files`, in order, to the folder `out`. They take the place of all that its record of this kind lists."""
    earlier = check_free(out, overwrite, kind)
    if storage.is_url(out):
        _upload(earlier, files)
        return
    target = Path(out).resolve()
    exists = target.exists()  # and so stays where it is, with its owner, its permissions and its other files
    draft = (target if exists else target.parent) / storage.draft_name(target.name)
    try:
        names = []
        for name, content in files.items() if isinstance(files, Mapping) else files:
            _write(str(draft / name), content)
            names += _paths(name, content)
        if exists:
            _move_in(draft, names, check_free(out, overwrite, kind))  # another run may have come meanwhile
        else:
            Written(str(draft), kind).finish(names)
            draft.rename(target)  # refused if another run has filled the folder meanwhile
            storage.sync_folder(target.parent)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _move_in(draft: Path, names: list[str], earlier: Written) -> None:
    """Move a draft's files into the folder that holds it, and delete the drafts that killed runs left there."""
    folder = draft.parent
    earlier.check_replaceable(names)
    for name in names:
        storage.copy_permissions(folder / _predecessor(name, earlier), draft / name)
    claimed = earlier.claim(names).without_others(names)
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (draft / name).replace(folder / name)
    claimed.finish(names)
    for name in filter(storage.is_litter, os.listdir(folder)):
        if name.startswith(f".{folder.name}."):
            storage.remove(str(folder / name))


def _predecessor(name: str, earlier: Written) -> str:
    """Return the file whose place a new one takes. A table may have been a file and now be parts, or the reverse."""
    table = name.partition("/")[0]
    if name in earlier.names or not table.endswith(".parquet"):
        return name
    return min((own for own in earlier.names if own.partition("/")[0] == table), default=name)


def _upload(written: Written, files: Files) -> None:
    """Write to a store, which has no drafts. Files that are made one at a time are also recorded one at a time."""
    batches = [files] if isinstance(files, Mapping) else ({name: content} for name, content in files)
    names: list[str] = []
    for batch in batches:
        paths = [path for name, content in batch.items() for path in _paths(name, content)]
        written.check_replaceable(paths)
        written = written.claim(paths)
        if batch is files:
            written = written.without_others(paths)
        for name, content in batch.items():
            _write(f"{written.folder}/{name}", content)
        names += paths
    written.finish(names)


def _paths(name: str, content: Content) -> list[str]:
    return [f"{name}/{part}" for part in content.names] if isinstance(content, Parts) else [name]


def _write(location: str, content: Content) -> None:
    if isinstance(content, Parts):
        content.write(location)
        return
    with storage.writing(location) as file:
        if isinstance(content, bytes):
            file.write(content)
        else:
            content(file)
