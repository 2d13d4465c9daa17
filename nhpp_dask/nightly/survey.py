"""Tonight's files against the manifest: which entries still hold, and which files must be read."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from nhpp_dask.engine.executor import Executor
from nhpp_dask.events.files.copies import with_copies_marked
from nhpp_dask.events.files.file import File
from nhpp_dask.events.plan import Plan
from nhpp_dask.nightly import stamps
from nhpp_dask.nightly.items import ReadFile
from nhpp_dask.nightly.manifest import Entry
from nhpp_dask.progress import log
from nhpp_dask.reduction.passes import Item
from nhpp_dask.reduction.pruning import judge, passed_over

Version = tuple[int, str]  # a size and a stamp


@dataclass(frozen=True)
class Survey:
    """
    kept: the entries that need no reading.
    dropped: old entries whose events must be taken away.
    unread: the work of reading the others.
    assumed_outside: the same for files that only their partition's date puts outside the window.
    cases: how many files are new, rewritten, expired and so on.
    """

    kept: dict[str, Entry]
    dropped: list[Entry]
    unread: Sequence[Item]
    assumed_outside: Sequence[Item]
    cases: Counter[str]


def survey(executor: Executor, plan: Plan, files: list[File], old: dict[str, Entry], folder: str) -> Survey:
    """The files that are read leave their parts in `folder`."""
    old = _restamped(executor, files, old)
    strangers = [file for file in files if not _is_known(file.name, _version(file, plan), old)]
    verdict = judge(executor, plan, strangers, sampled=len(strangers) < len(files))
    trusted = not any(entry.tally.misfiled for entry in old.values())
    assumed = list(verdict.assumed) if trusted else []
    outside = {*verdict.outside, *assumed}

    listed = {file.name for file in files}
    cases = Counter(deleted=sum(1 for name, entry in old.items() if entry.part and name not in listed))
    kept: dict[str, Entry] = {}
    unread: list[ReadFile] = []
    for file in _with_copies_marked([file for file in files if file not in outside], plan, old):
        case, entry = case_of(file.name, _version(file, plan), old, plan)
        cases[case] += 1
        if entry:
            kept[file.name] = entry
        else:
            unread.append(ReadFile(file, folder))
    for file, span in verdict.outside.items():
        kept[file.name] = Entry(file.name, file.size, file.version(plan.wanted), passed_over(plan, span), None)

    return Survey(kept, dropped_from(old, kept), unread, [ReadFile(file, folder) for file in assumed], cases)


def _with_copies_marked(files: list[File], plan: Plan, old: dict[str, Entry]) -> list[File]:
    """Files that are known to have nothing for the window are not looked at, and others' digests are known too."""
    known = {file.name: old[file.name] for file in files if _is_known(file.name, _version(file, plan), old)}
    idle = {name for name, entry in known.items() if not entry.part and entry.for_window(plan)}
    digests = {name: entry.digest for name, entry in known.items() if entry.digest}
    marked = {file.name: file for file in with_copies_marked([f for f in files if f.name not in idle], digests)}
    return [marked.get(file.name, file) for file in files]


def dropped_from(old: dict[str, Entry], kept: dict[str, Entry]) -> list[Entry]:
    return [entry for name, entry in old.items() if entry.part and not (name in kept and kept[name].part)]


def _restamped(executor: Executor, files: list[File], old: dict[str, Entry]) -> dict[str, Entry]:
    """With new stamps for the files that were only touched."""
    touched = stamps.only_touched(executor, files, old)
    return old | {file.name: replace(old[file.name], stamp=file.stamp) for file in touched}


def _version(file: File, plan: Plan) -> Version:
    return file.size, file.stamp and file.version(plan.wanted)


def _is_known(name: str, version: Version, old: dict[str, Entry]) -> bool:
    entry = old.get(name)
    return bool(entry and entry.stamp and (entry.size, entry.stamp) == version)


def case_of(name: str, version: Version, old: dict[str, Entry], plan: Plan) -> tuple[str, Entry | None]:
    """What became of a file or a day, and its entry if it need not be read."""
    if name not in old:
        return "new", None
    if not _is_known(name, version, old):
        log.info("%s has changed, and is read again", name)
        return "rewritten", None
    before = old[name]
    entry = before.for_window(plan)
    if not entry:
        return "at the window's edge", None
    if entry.lacks_hours(plan):
        return "kept without hours", None
    return "expired" if before.part and not entry.part else "unchanged", entry
