"""Tonight's files against the manifest: which entries still hold, and which files must be read."""

from collections import Counter
from dataclasses import dataclass, replace

from nhpp_dask.engine.executor import Executor
from nhpp_dask.events.files.file import File
from nhpp_dask.events.plan import Plan
from nhpp_dask.nightly import stamps
from nhpp_dask.nightly.manifest import Entry
from nhpp_dask.progress import log
from nhpp_dask.reduction.pruning import judge, passed_over


@dataclass(frozen=True)
class Survey:
    """
    kept: the entries that need no reading.
    dropped: old entries whose events must be taken away.
    unread: the files to read.
    assumed_outside: files that only their partition's date puts outside the window.
    cases: how many files are new, rewritten, expired and so on.
    """

    kept: dict[str, Entry]
    dropped: list[Entry]
    unread: list[File]
    assumed_outside: list[File]
    cases: Counter[str]


def survey(executor: Executor, plan: Plan, files: list[File], old: dict[str, Entry]) -> Survey:
    old = _restamped(files, old)
    strangers = [file for file in files if not _is_known(file, old, plan)]
    verdict = judge(executor, plan, strangers, sampled=len(strangers) < len(files))
    trusted = not any(entry.tally.misfiled for entry in old.values())
    assumed = list(verdict.assumed) if trusted else []
    outside = {*verdict.outside, *assumed}

    listed = {file.name for file in files}
    cases = Counter(deleted=sum(1 for name, entry in old.items() if entry.part and name not in listed))
    kept: dict[str, Entry] = {}
    unread: list[File] = []
    for file in files:
        if file in outside:
            continue
        case, entry = _case_of(file, old, plan)
        cases[case] += 1
        if entry:
            kept[file.name] = entry
        else:
            unread.append(file)
    for file, span in verdict.outside.items():
        kept[file.name] = Entry(file.name, file.size, file.version(plan.wanted), passed_over(plan, span), None)

    dropped = [entry for name, entry in old.items() if entry.part and not (name in kept and kept[name].part)]
    return Survey(kept, dropped, unread, assumed, cases)


def _restamped(files: list[File], old: dict[str, Entry]) -> dict[str, Entry]:
    """With new stamps for the files that were only touched."""
    known = {name: (entry.size, entry.stamp, entry.digest) for name, entry in old.items()}
    return old | {file.name: replace(old[file.name], stamp=file.stamp) for file in stamps.only_touched(files, known)}


def _is_known(file: File, old: dict[str, Entry], plan: Plan) -> bool:
    entry = old.get(file.name)
    return bool(entry and file.stamp and (entry.size, entry.stamp) == (file.size, file.version(plan.wanted)))


def _case_of(file: File, old: dict[str, Entry], plan: Plan) -> tuple[str, Entry | None]:
    """What became of the file, and its entry if it need not be read."""
    if file.name not in old:
        return "new", None
    if not _is_known(file, old, plan):
        log.info("%s has changed, and is read again", file.name)
        return "rewritten", None
    before = old[file.name]
    entry = before.for_window(plan)
    if not entry:
        return "at the window's edge", None
    if entry.lacks_hours(plan):
        return "kept without hours", None
    return "expired" if before.part and not entry.part else "unchanged", entry
