"""JSON Lines: an object on each line. Fields of inner objects are named `outer.inner`."""

import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.json as arrow_json

from nhpp_dask.errors import InputError
from nhpp_dask.events.files.columns import Chunk, MissingColumn, Wanted
from nhpp_dask.events.files.file import File
from nhpp_dask.events.files.text_files import line_ends, whole_records

Path = tuple[str, ...]
HEAD_BYTES = 2**24  # each wanted field must appear within these
SAMPLE = 200  # objects, from which names and types are taken
_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}


class NotLines(InputError):
    """JSON, but not with an object on each line."""


def is_json(head: bytes) -> bool:
    return bool(re.match(rb'\s*(\[\s*)?\{\s*["}]|\s*\[\s*\]\s*$', head[:10_000]))


def read_json_lines(pieces: Iterator[bytes], file: File, wanted: Wanted) -> Iterator[Chunk]:
    pieces, head = whole_records(pieces, file.name), b""
    for piece in pieces:
        if len(head := head + piece) > HEAD_BYTES:
            break
    paths, rows, line = _paths(head, file, wanted), 0, 0
    for piece in itertools.chain([head], pieces):
        columns, broken = _typed(piece, paths), list[str]()
        if columns is None:
            columns, broken = _as_text(piece, paths, line)
        chunk = Chunk(columns, len(next(iter(columns.values()), ())), rows, frozenset(columns), broken)
        rows, line = rows + chunk.rows, line + line_ends(piece)
        yield chunk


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


def _paths(text: bytes, file: File, wanted: Wanted) -> dict[str, Path]:
    """A field that is mostly left out may take more than the sample to find."""
    objects, seen = _objects(text), dict[Path, None]()
    for size in (SAMPLE, None):
        some = [record for _, record in itertools.islice(objects, size)]
        if size and sum(record is not None for record in some) < len(some) / 2:
            raise NotLines(
                f"{file.name} is JSON, but not with an object on each line. Convert it, as `jq -c '.[]'` does."
            )
        seen |= dict.fromkeys(path for record in some if record for path in _leaves(record))
        try:
            indices = wanted.locate([".".join(path) for path in seen], list(file.partitions), file.name)
        except MissingColumn:
            if size is None:
                raise
        else:
            break
    return {name: list(seen)[index] for name, index in indices.items()}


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


def _as_text(text: bytes, paths: dict[str, Path], line: int) -> tuple[dict[str, pa.Array], list[str]]:
    cells: dict[str, list[str | None]] = {name: [] for name in paths}
    broken = []
    for number, record in _objects(text, parse_int=str, parse_float=str, parse_constant=str):
        values = [_at(record, path) for path in paths.values()]
        if record is None or any(isinstance(value, list | dict) for value in values):
            problem = "is not a JSON object" if record is None else "has several values in a wanted field"
            broken.append(f"line {line + number + 1} {problem}")
            continue
        for name, value in zip(paths, values, strict=True):
            cells[name].append(
                json.dumps(value) if isinstance(value, bool) else value and value.encode(errors="replace").decode()
            )
    return {name: pa.array(values, pa.string()) for name, values in cells.items()}, broken
