"""The account of a reading: every row's fate, and what was seen on the way. Tallies of separate files add up."""

import math
from collections import Counter
from dataclasses import dataclass, field, fields
from typing import Any, cast

from nhpp_dask.notices import Code, Notice

REASONS = {
    "where": "not selected by --where",
    "no_id": "no id",
    "no_time": "no time",
    "no_position": "no position",
    "no_count": "no count",
    "unreadable": "unreadable",
    "within_quotes": "within another row's quotes",
    "not_in_roster": "id not in the roster",
    "outside_window": "outside the window",
    "outside_box": "outside the box",
    "unwatched": "in unwatched time",
    "duplicate_file": "in a copy of another file",
    "repeated_event_id": "repeated event id",
    "unknown_mark": "a mark that the model does not know",
    "small_observation": "small observation",
}
EPOCH_BITS = 41  # calendar times are counted in stretches of 2^41 µs, about 25 days
NUMERIC_STEPS = 86400  # whole-number times are tested for rounding against its divisors


class Pairings(dict[int, list[int]]):
    """For each of a day's two cells, the exclusive or of its rows' hashes and their mask. See `checks/doubles.py`."""

    def add(self, other: "Pairings") -> None:
        for cell, (parity, mask) in other.items():
            own = self.get(cell, [0, 0])
            self[cell] = [own[0] ^ parity, own[1] | mask]


@dataclass
class Tally:
    rows: int = 0
    files: int = 0
    empty_files: int = 0
    files_skipped: int = 0
    row_groups_skipped: int = 0
    bytes_read: int = 0
    left_out: Counter[str] = field(default_factory=Counter)
    stretches: Counter[int] = field(default_factory=Counter)  # rows kept in each stretch of time
    days: Counter[int] = field(default_factory=Counter)  # events kept on each day
    undated: int = 0  # events kept whose times are plain numbers
    steps: Counter[int] = field(default_factory=Counter)  # rows kept, by the coarsest clock that could show their time
    marks: Counter[str] = field(default_factory=Counter)  # events kept of each mark
    hours: Counter[int] = field(default_factory=Counter)  # about the events kept in each hour; from 24 on, as stored
    on_the_hour: Counter[int] = field(default_factory=Counter)  # events kept, by wall-clock hour; from 24 on, as stored
    lacking: Counter[str] = field(default_factory=Counter)  # JSON files in which each wanted field never appears
    continued: Counter[str] = field(default_factory=Counter)  # cells of each column that an event's first line filled
    amount_pairs: Counter[str] = field(default_factory=Counter)  # see `amounts_alike`
    outside_box: Counter[str] = field(default_factory=Counter)  # rows, of the ids that have most there
    pairings: Pairings = field(default_factory=Pairings)
    checksums: list[list[Any]] = field(default_factory=list)  # see `duplicates`
    zones: dict[str, str] = field(default_factory=dict)  # each kind of clock met, and a file that has it
    text_columns: dict[str, str] = field(
        default_factory=dict
    )  # those of ids or marks, and a file that stores one as text
    lacks: dict[str, str] = field(default_factory=dict)  # for each field that is `lacking`, the error that says so
    passed_over: dict[str, str] = field(default_factory=dict)  # JSON files that hold no events, and why
    headless: list[str] = field(default_factory=list)  # files whose header looks like a row of data
    blank_values: int = 0  # rows kept whose --value is blank
    unreadable_values: int = 0
    value_size: float = 0.0  # about the sum of the amounts' absolute values
    value_spellings: dict[str, str] = field(default_factory=dict)  # an example of each; see `Written.examples`
    misfiled: int = 0  # tables with events that are later than their partition's date
    notes: dict[str, str] = field(default_factory=dict)  # for notices alone: each oddity met, and a file that has it
    low: float = math.inf  # the range of the times kept
    high: float = -math.inf
    bulk_low: float = math.inf  # the range of all but the outer tenths of each batch
    bulk_high: float = -math.inf
    before_high: float = -math.inf  # no time before the window is later than this
    after_low: float = math.inf  # and none after it is earlier than this

    def add(self, other: "Tally") -> None:
        for item in fields(self):
            mine, theirs = getattr(self, item.name), getattr(other, item.name)
            if isinstance(mine, Pairings):
                mine.add(theirs)
            elif isinstance(mine, Counter):
                mine.update(theirs)
            elif isinstance(mine, dict):
                mine.update({key: min(name, mine.get(key, name)) for key, name in theirs.items()})
            elif isinstance(mine, list):
                mine += theirs
            elif item.name.endswith(("low", "high")):
                setattr(self, item.name, (min if item.name.endswith("low") else max)(mine, theirs))
            else:
                setattr(self, item.name, mine + theirs)

    @property
    def events(self) -> int:
        """In the rows that were kept, repeated event ids included."""
        return self.days.total() + self.undated

    @property
    def absent_fields(self) -> list[str]:
        return sorted(name for name, files in self.lacking.items() if files >= self.files - self.empty_files)

    def noted(self, kind: str) -> list[str]:
        """The notes named `kind:something`, in order."""
        return sorted(text for note, text in self.notes.items() if note.startswith(f"{kind}:"))

    def keep(self, notice: Notice) -> None:
        """Keep the first notice of each code that a reader finds."""
        self.notes.setdefault(f"notice:{notice.code}", notice.message)

    @property
    def notices(self) -> list[Notice]:
        kept = {note.partition(":")[2]: text for note, text in self.notes.items() if note.startswith("notice:")}
        return [Notice(cast(Code, code), kept[code]) for code in sorted(kept)]

    def to_json(self) -> dict[str, Any]:
        blank = Tally()
        return {name: value for name, value in vars(self).items() if value != getattr(blank, name)}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Tally":
        tally = cls(**saved)
        for name in ("left_out", "marks", "lacking", "continued", "amount_pairs", "outside_box"):
            setattr(tally, name, Counter(getattr(tally, name)))
        for name in ("stretches", "days", "steps", "hours", "on_the_hour"):
            setattr(tally, name, Counter({int(key): count for key, count in getattr(tally, name).items()}))
        tally.pairings = Pairings({int(cell): own for cell, own in tally.pairings.items()})
        tally._sort_out_notes()
        return tally

    def _sort_out_notes(self) -> None:
        """Up to version 3 of the nightly state, the notes also held the facts that steer results."""
        homes = {"text": self.text_columns, "lacks": self.lacks, "passed_over": self.passed_over}
        for note in list(self.notes):
            kind, _, subject = note.partition(":")
            if kind in homes:
                homes[kind][subject] = self.notes.pop(note)
        if self.notes.pop("misfiled", None):
            self.misfiled = 1
        if file := self.notes.pop("header_like_data", None):
            self.headless.append(file)
