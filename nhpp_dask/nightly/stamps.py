"""Telling a local file that was rewritten from one whose owner or mode was changed.

A local stamp is `mtime:ctime`. A program can put the mtime back after rewriting a file, as `cp -p` does, and then only
the ctime shows it. But chown, chmod, and Kubernetes at each mount move the ctime too. So where the stamp has moved and
the size has not, a digest of the whole content decides.
"""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress

from nhpp_dask.engine.executor import Executor
from nhpp_dask.engine.kept import in_groups
from nhpp_dask.events.files.copies import digest_of
from nhpp_dask.events.files.file import File, local_stamp
from nhpp_dask.nightly.manifest import Entry

FILES_A_TASK = 16


def digest(file: File) -> str:
    """Return a hash of the content, or "" unless the file is local and still as it was listed."""
    if file.store or file.columns is not None:
        return ""
    with suppress(OSError):
        hashed = digest_of(file)
        if local_stamp(os.stat(file.path)) == file.stamp:
            return hashed
    return ""


def only_touched(executor: Executor, files: Sequence[File], known: Mapping[str, Entry]) -> list[File]:
    """Return the files whose stamps have changed and whose content has not."""
    doubtful = [file for file in files if file.name in known and _is_doubtful(file, known[file.name])]
    found = executor.gather(executor.map(_digests, in_groups(doubtful, FILES_A_TASK)))
    digests = [own for some in found for own in some]
    return [file for file, own in zip(doubtful, digests, strict=True) if own == known[file.name].digest]


def _is_doubtful(file: File, entry: Entry) -> bool:
    return bool(entry.digest) and entry.size == file.size and entry.stamp != file.stamp


def _digests(files: Sequence[File]) -> list[str]:
    return [digest(file) for file in files]
