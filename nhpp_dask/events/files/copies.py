"""Files that hold the very bytes of another, as one does that was delivered twice."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace

from nhpp_dask.events.files.file import File

END_BYTES = 4096


def with_copies_marked(files: list[File], digests: Mapping[str, str] | None = None) -> list[File]:
    """Return the files, with `copy_of` set on all but the first of those that are the same.

    The same bytes in another partition may mean other events. A table's log decides for itself what its files hold.
    A file need not be opened if its name is among the known `digests`.
    """
    known = digests or {}
    plain = [file for file in files if file.size and file.columns is None]
    groups = []
    for group in _alike(plain, lambda file: (file.size, *file.partitions.items())):
        is_known = any(file.name in known for file in group)
        for finer in [group] if is_known else _alike(group, _glance):
            groups += _alike(finer, lambda file: known.get(file.name) or digest_of(file))
    originals: dict[File, str] = {}
    for group in groups:
        original, *copies = sorted(group, key=lambda file: (len(file.path), file.path))
        originals |= dict.fromkeys(copies, original.name)
    return [replace(file, copy_of=originals[file]) if file in originals else file for file in files]


def _alike(files: Iterable[File], key: Callable[[File], Hashable]) -> list[list[File]]:
    """Return the groups of two or more. A file that cannot be read is in none, and the reader will say why."""
    groups = defaultdict(list)
    for file in files:
        try:
            groups[key(file)].append(file)
        except OSError:
            continue
    return [group for group in groups.values() if len(group) > 1]


def _glance(file: File) -> Hashable:
    """Return what most different files of one size differ in. A store is not asked: its tag has to do."""
    if file.store:
        return file.stamp
    with file.open() as source:
        head = source.read(END_BYTES)
        source.seek(max(file.size - END_BYTES, 0))
        return hashlib.sha256(head + source.read(END_BYTES)).digest()


def digest_of(file: File) -> str:
    hashed = hashlib.sha256()
    with file.open() as source:
        while piece := source.read(2**22):
            hashed.update(piece)
    return hashed.hexdigest()[:24]
