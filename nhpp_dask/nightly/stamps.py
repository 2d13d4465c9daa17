"""Telling a local file that was rewritten from one whose owner or mode was changed.

A local stamp is `mtime:ctime`. A program can put the mtime back after rewriting a file, as `cp -p` does, and then only
the ctime shows it. But chown, chmod, and Kubernetes at each mount move the ctime too. So where it alone has moved, a
digest decides: of the whole of a small file, and of the end and some blocks of a large one.
"""

import hashlib
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress

from nhpp_dask.events.files.file import File
from nhpp_dask.storage.timeouts import overlapped

BLOCKS, BLOCK_BYTES, TAIL_BYTES = 48, 2**12, 2**16  # a Parquet file's tail has the sizes and ranges of all its parts
WHOLE_BYTES = BLOCKS * BLOCK_BYTES + TAIL_BYTES


def digest(file: File) -> str:
    """Empty unless the file is local, and still as it was listed."""
    with suppress(OSError):
        if not file.store and file.columns is None:
            with open(file.path, "rb", buffering=0) as source:
                step, hashed = max((file.size - TAIL_BYTES) // BLOCKS, BLOCK_BYTES), hashlib.sha256()
                for block in range(BLOCKS if file.size > WHOLE_BYTES else 0):
                    source.seek(block * step)
                    hashed.update(source.read(BLOCK_BYTES))
                source.seek(file.size - TAIL_BYTES if file.size > WHOLE_BYTES else 0)
                hashed.update(source.read(WHOLE_BYTES))
                status = os.fstat(source.fileno())
            return hashed.hexdigest()[:24] if file.stamp == f"{status.st_mtime_ns}:{status.st_ctime_ns}" else ""
    return ""


def only_touched(files: Sequence[File], known: Mapping[str, tuple[int, str, str]]) -> list[File]:
    """The files whose stamps have changed and whose content has not. `known` has each one's size, stamp and digest.

    A sample cannot prove that of a large file. It is believed when the same has happened to most of the files, as with
    a mount or `chown -R`. Otherwise they are few, and reading them again costs little.
    """

    def ctime_alone(file: File) -> bool:
        size, stamp, saved = known[file.name]
        same = (size, stamp.partition(":")[0]) == (file.size, file.stamp.partition(":")[0])
        return bool(saved) and same and stamp != file.stamp

    met = [file for file in files if file.name in known]
    moved = list(filter(ctime_alone, met))
    moved = [file for file in moved if file.size <= WHOLE_BYTES or 2 * len(moved) > len(met)]
    return [file for file, found in zip(moved, overlapped(digest, moved), strict=True) if found == known[file.name][2]]
