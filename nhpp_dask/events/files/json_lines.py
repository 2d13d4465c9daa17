"""JSON Lines: an object on each line. Fields of inner objects are named `outer.inner`."""

import itertools
import json
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json as arrow_json

from nhpp_dask.errors import InputError
from nhpp_dask.events.files.columns import Chunk, MissingColumn, Wanted, normalise
from nhpp_dask.events.files.file import File
from nhpp_dask.events.files.text_files import line_ends, whole_records
from nhpp_dask.events.tally import Tally
from nhpp_dask.settings.values import parse_alias

Path = tuple[str, ...]
HEAD_BYTES = 2**24  # a field that cannot be null must appear within these
SAMPLE = 200  # objects, from which names and types are taken
_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}


class NotLines(InputError):
    """JSON, but not with an object on each line."""


def is_json(head: bytes) -> bool:
    return bool(re.match(rb'(?:\s*(?:#|//|```).*\n)*\s*(\[\s*)?\{\s*["}]|\s*\[\s*\]\s*$', head[:10_000]))


def read_json_lines(pieces: Iterator[bytes], file: File, wanted: Wanted, tally: Tally) -> Iterator[Chunk]:
    pieces, head = whole_records(pieces, file.name), b""
    for piece in pieces:
        if len(head := head + piece) > HEAD_BYTES:
            break
    fields, rows, line = _Fields(head, file, wanted), 0, 0
    for piece in itertools.chain([head], pieces):
        paths = fields.paths(piece)
        columns, broken = _typed(piece, paths), list[str]()
        if columns is None:
            columns, broken = _as_text(piece, paths, line, list(paths) if wanted.everything else [wanted.point])
        count = len(next(iter(columns.values()), ()))
        columns |= {name: pa.nulls(count) for name in fields.absent}
        yield Chunk(columns, count, rows, frozenset(columns), broken)
        rows, line = rows + count, line + line_ends(piece)
    for name, error in fields.absent.items():
        tally.lacking[name] += 1
        tally.lacks.setdefault(name, str(error))


def _objects(text: bytes, **numbers: Any) -> Iterator[tuple[int, dict[str, Any] | None]]:
    """Each object with the lines above it, or None where a line is not objects. Some streams put several on a line."""
    decoder = json.JSONDecoder(**numbers)
    for number, match in enumerate(re.finditer(rb"(?m)^.*$", text)):
        line = match[0].decode().strip("\ufeff\x1e \t")
        while line:
            try:
                value, end = decoder.raw_decode(line)
            except (ValueError, RecursionError):
                value, end = None, len(line)
            yield number, value if isinstance(value, dict) else None
            line = line[end:].lstrip()


def _leaves(record: dict[str, Any], above: Path = ()) -> Iterator[Path]:
    for name, value in record.items():
        yield from _leaves(value, (*above, name)) if isinstance(value, dict) else [(*above, name)]


def _at(record: Any, path: Path) -> Any:
    for name in path:
        record = record.get(name) if isinstance(record, dict) else None
    return record


class _Fields:
    """Where the wanted fields are. Writers leave out one that is null, so it may first appear anywhere, or never."""

    def __init__(self, head: bytes, file: File, wanted: Wanted) -> None:
        self.file, self.wanted, self.seen, self.absent = file, wanted, dict[Path, None](), dict[str, MissingColumn]()
        some = [record for _, record in itertools.islice(_objects(head), SAMPLE)]
        if sum(record is not None for record in some) < len(some) / 2:
            each = ".[]" if head.lstrip().startswith(b"[") else "."
            raise NotLines(
                f"{file.name} is JSON, but not with an object on each line. Convert it, as `jq -c '{each}'` does. If "
                "the events are an array within an object, name that: `jq -c '.data[]'`."
            )
        self._see(some)

    def _see(self, records: Iterable[dict[str, Any] | None]) -> None:
        self.seen |= dict.fromkeys(path for record in records if record for path in _leaves(record))
        for outer in {path[:depth] for path in self.seen for depth in range(1, len(path))}:
            self.seen.pop(outer, None)  # it was null at first

    def _located(self) -> dict[str, Path]:
        self.absent, names = {}, [".".join(path) for path in self.seen]
        while True:
            wanted = replace(self.wanted, required=[name for name in self.wanted.required if name not in self.absent])
            try:
                indices = wanted.locate(names, list(self.file.partitions), self.file.name)
            except MissingColumn as error:
                self.absent[error.name] = error
            else:
                return {name: list(self.seen)[index] for name, index in indices.items()}

    def paths(self, text: bytes) -> dict[str, Path]:
        paths = self._located()
        if self.absent:
            names = [*self.absent, *(name for alias in self.wanted.aliases for name in parse_alias(alias))]
            lines = pc.split_pattern(pa.array([text], pa.large_binary()), b"\n").values
            telling = lines.filter(pc.match_substring_regex(lines, "|".join(map(_as_key, names))))
            self._see(record for line in telling.to_pylist() for _, record in _objects(line))
            paths = self._located()
        for name, error in self.absent.items():
            if name not in self.wanted.nullable:
                raise error
        return paths


def _as_key(name: str) -> str:
    """A pattern for the last part of a name, however loosely it is spelt."""
    letters = (re.escape(letter) if letter.isascii() else '[^"]+' for letter in normalise(name.rpartition(".")[2]))
    return rf'(?i:{"[ _-]*".join(letters)}[ _-]*"\s*:)'


def _typed(text: bytes, paths: dict[str, Path]) -> dict[str, pa.Array] | None:
    """The quick way, while each field keeps one type. Arrow is told the types, or it would turn offsets into UTC."""
    sample = [record for _, record in itertools.islice(_objects(text), SAMPLE)]
    tree: dict[str, Any] = {}
    for path in paths.values():
        kinds = {type(_at(record, path)) for record in sample} - {type(None)} or {str}
        node = tree
        for name in path[:-1]:
            node = node.setdefault(name, {})
        node[path[-1]] = _TYPES.get(float if kinds == {int, float} else kinds.pop(), pa.string())

    def struct(fields: dict[str, Any]) -> pa.StructType:
        return pa.struct({name: struct(kind) if isinstance(kind, dict) else kind for name, kind in fields.items()})

    options = arrow_json.ParseOptions(pa.schema(struct(tree)), unexpected_field_behavior="ignore")
    try:
        table = arrow_json.read_json(pa.BufferReader(text), arrow_json.ReadOptions(False, len(text) + 1), options)
    except pa.ArrowInvalid:
        return None
    columns = {}
    for name, path in paths.items():
        column = table[path[0]].combine_chunks()
        for field in path[1:]:
            column = column.flatten()[column.type.get_field_index(field)]
        columns[name] = column
    return columns


def _as_text(
    text: bytes, paths: dict[str, Path], line: int, lists: Collection[str | None]
) -> tuple[dict[str, pa.Array], list[str]]:
    """The columns in `lists` may hold several values."""
    cells: dict[str, list[str | None]] = {name: [] for name in paths}
    broken = []
    for number, record in _objects(text, parse_int=str, parse_float=str, parse_constant=str):
        found = ((name, _at(record, path)) for name, path in paths.items())
        values = [json.dumps(v) if name in lists and isinstance(v, list | dict) else v for name, v in found]
        if record is None or any(isinstance(value, list | dict) for value in values):
            problem = "is not a JSON object" if record is None else "has several values in a wanted field"
            broken.append(f"line {line + number + 1} {problem}")
            continue
        for name, value in zip(paths, values, strict=True):
            cells[name].append(
                json.dumps(value) if isinstance(value, bool) else value and value.encode(errors="replace").decode()
            )
    return {name: pa.array(values, pa.string()) for name, values in cells.items()}, broken
