"""Ids as canonical text. `007` stays `007`, while 7, 7.0 and "7" are one id. An observation's *key* joins its ids."""

import re
import unicodedata
import uuid
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nhpp_dask.errors import InputError
from nhpp_dask.events.files.columns import Chunk
from nhpp_dask.events.fingerprints import fingerprints, in_digits, is_plain
from nhpp_dask.events.numbers import matches
from nhpp_dask.model.arrays import Array

SEPARATOR = "\x1f"
AFTER_MARK = "\x1e"  # see `marks`
NULL_WORDS = ["NULL", "null", "\\N", "NaN", "nan", "#N/A", "<NA>"]  # not NA, which is Namibia or North America
PLAIN_NUMBER = r"^(0|-?[1-9]\d{0,17})$"
TEXT = pa.large_string()
PROBED = 2048  # rows, to tell whether ids repeat


@dataclass(frozen=True)
class Coded:
    """A column as each row's index in a short list of values. A null value stands for a missing id."""

    codes: Array
    values: pa.Array

    def take(self, rows: Array) -> "Coded":
        return Coded(self.codes[rows], self.values)

    def missing(self) -> Array | None:
        return self.values.is_null().to_numpy(zero_copy_only=False)[self.codes] if self.values.null_count else None

    def decoded(self) -> pa.Array:
        return self.values.take(self.codes)


def is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return "string" in str(kind) or "binary" in str(kind) or isinstance(kind, pa.UuidType)


def encode(column: pa.Array) -> Coded:
    """The column's own values, each once or nearly so."""
    if pa.types.is_signed_integer(column.type) and not column.null_count and len(column):
        numbers = column.to_numpy()
        low, high = int(numbers.min()), int(numbers.max())
        if high - low < len(numbers) // 16:  # dense whole numbers need no hashing
            codes = np.subtract(numbers, low, dtype=np.int64).astype(np.int32)
            return Coded(codes, pa.array(low + np.arange(high - low + 1)))
    if isinstance(column, pa.ExtensionArray):
        coded = encode(column.storage)
        return Coded(coded.codes, coded.values.cast(pa.uuid())) if isinstance(column.type, pa.UuidType) else coded
    if pa.types.is_nested(column.type):
        raise InputError(f"holds {column.type}, not single values. Name another column")
    if not pa.types.is_dictionary(column.type):
        column = pc.dictionary_encode(column.cast(TEXT) if pa.types.is_null(column.type) else column)
    codes, values = column.indices, column.dictionary
    codes = codes if codes.type == pa.int32() else codes.cast(pa.int32())
    if codes.null_count:
        codes, values = codes.fill_null(len(values)), pa.concat_arrays([values, pa.nulls(1, values.type)])
    return Coded(codes.to_numpy(), values)


def canonical(values: pa.Array, untyped: bool) -> pa.Array:
    """Values as ids: trimmed text, with whole numbers in plain digits and blanks as nulls."""
    kind = values.type
    if pa.types.is_integer(kind):
        return values.cast(TEXT)
    if kind in (pa.string(), TEXT) and is_plain(values, untyped):
        return values.cast(TEXT)
    if pa.types.is_floating(kind):
        numbers = values.cast(pa.float64()).to_numpy(zero_copy_only=False)
        whole = (np.abs(numbers) < 2**63) & (numbers == np.floor(numbers))
        digits = pa.array(np.where(whole, numbers, 0).astype(np.int64)).cast(TEXT)
        return pc.if_else(np.isnan(numbers), None, pc.if_else(whole, digits, values.cast(TEXT)))
    if isinstance(kind, pa.UuidType):
        return pa.array([value and str(uuid.UUID(bytes=value)) for value in values.storage.to_pylist()], TEXT)
    if pa.types.is_timestamp(kind):
        return pc.replace_substring_regex(values.cast(TEXT), r"( 00:00:00)?(\.0+)?$| 00:00:00(\.0+)?Z$", "")
    if pa.types.is_decimal(kind):
        return _decimal_text(values)
    try:
        text = pc.utf8_trim_whitespace(_bytes_as_text(values) if "binary" in str(kind) else values.cast(TEXT))
    except pa.ArrowException:
        raise InputError(f"holds {kind} that is not text. Name another column") from None
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = _composed(text)
    if holds_byte(text, b".0"):  # not three zeros, which may be thousands
        text = pc.replace_substring_regex(text, r"^(-?(?:0|[1-9]\d*))\.(00?|0{4,})$", r"\1")
    if pc.any(blank := pc.is_in(text, pa.array(["", *NULL_WORDS] if untyped else [""], TEXT))).as_py():
        text = pc.if_else(blank, None, text)
    return text


def _decimal_text(values: pa.Array) -> pa.Array:
    """1.50 is 1.5 and 7.00 is 7, whatever the scale."""
    text = values.cast(TEXT)
    if holds_byte(text, b"E"):
        text = pa.array([None if value is None else format(value, "f") for value in values.to_pylist()], TEXT)
    return pc.replace_substring_regex(pc.replace_substring_regex(text, r"(\.\d*?)0+$", r"\1"), r"\.$", "")


def _bytes_as_text(values: pa.Array) -> pa.Array:
    """Bytes may be text that was stored without saying so. Otherwise 16 of them are a UUID, and others are hex."""
    fixed = pa.types.is_fixed_size_binary(values.type)
    with suppress(pa.ArrowInvalid):
        if not fixed and not matches(text := values.cast(TEXT), r"[\x00-\x08]").any():
            return text
    return pa.array([None if value is None else _spelt(value, fixed) for value in values.to_pylist()], TEXT)


def _spelt(value: bytes, fixed: bool) -> str:
    with suppress(UnicodeDecodeError):
        text = value.rstrip(b"\0").decode("ascii" if fixed else "utf-8")
        if text.isprintable() and (text or not value):
            return text
    return str(uuid.UUID(bytes=value)) if len(value) == 16 else value.hex()


def respelt(key: str) -> str:
    """How a key of release 0.1 is written now, if it came from bytes or from a decimal number."""

    def one(part: str) -> str:
        if re.fullmatch(r"([0-9a-f]{2})+", part):
            return _spelt(bytes.fromhex(part), fixed=True)
        return part.rstrip("0").rstrip(".") if re.fullmatch(r"-?\d+\.\d+", part) else part

    return SEPARATOR.join(map(one, key.split(SEPARATOR)))


def case_twins(values: pa.Array) -> list[str]:
    """Two of these distinct values that differ only in case, if there are such."""
    folded = pc.utf8_lower(values)
    return [] if folded.equals(values) or pc.utf8_upper(values).equals(values) else twins(values, folded)


def twins(values: pa.Array, folded: pa.Array) -> list[str]:
    """Two values that are alike once folded."""
    counts = pc.value_counts(folded)
    repeated = counts.field("values").filter(pc.greater(counts.field("counts"), 1))
    return sorted(values.filter(pc.equal(folded, pc.min(repeated))).to_pylist())[:2] if len(repeated) else []


def holds_byte(text: pa.Array, byte: bytes) -> bool:
    data = text.buffers()[2]
    return data is not None and byte in data.to_pybytes()


def _composed(text: pa.Array) -> pa.Array:
    """é is the same as one character or as two, and what is copied from a web page brings odd spaces along."""
    text = pc.replace_substring_regex(text, r"[\x{a0}\x{202f}]", " ")
    text = pc.replace_substring_regex(text, r"[\x{200b}\x{feff}]", "")
    return pa.array([value and unicodedata.normalize("NFC", value) for value in text.to_pylist()], TEXT)


def combine(first: Coded, second: Coded, separator: str = SEPARATOR) -> Coded:
    """The keys of two columns together."""
    if (count := len(first.values) * len(second.values)) < len(first.codes) // 4:  # then every pair costs little
        pairs = Coded(first.codes * np.int32(len(second.values)) + second.codes, pa.array(np.arange(count)))
    else:
        pairs = encode(pa.array(first.codes.astype(np.int64) * len(second.values) + second.codes))
    left, right = np.divmod(pairs.values.to_numpy(), len(second.values))
    if holds_byte(second.values, separator.encode()):
        raise InputError(
            f"An id holds the control character U+{ord(separator):04X}, which cannot be part of an id. Remove it."
        )
    joined = pc.binary_join_element_wise(first.values.take(left), second.values.take(right), pa.scalar(separator, TEXT))
    return Coded(pairs.codes, joined)


def are_plain_numbers(values: pa.Array) -> bool:
    """Return whether all the values are whole numbers, written plainly."""
    return bool(pc.all(pc.match_substring_regex(values, PLAIN_NUMBER), min_count=0).as_py())


def typed(values: pa.Array) -> pa.Array:
    """Whole numbers if all the values are, written plainly; otherwise the text."""
    return values.cast(pa.int64() if are_plain_numbers(values) else pa.string())


@dataclass(frozen=True)
class IdColumns:
    """The id columns of a run's tables."""

    names: tuple[str, ...]
    types: tuple[pa.DataType, ...]

    @classmethod
    def of(cls, names: Sequence[str], has_unit: bool = False, text: Collection[str] = ()) -> "IdColumns":
        """They hold whole numbers, but for those that are `text`, and the date that ends a key if it `has_unit`."""
        names = names or ["observation"]
        types = [pa.string() if name in text else pa.int64() for name in names]
        return cls(tuple(names), (*types[:-1], pa.date32()) if has_unit else tuple(types))

    def first(self, count: int) -> "IdColumns":
        return IdColumns(self.names[:count], self.types[:count])

    def parts(self, keys: pa.Array) -> list[pa.Array]:
        """Return each column's text."""
        if len(self.names) < 2:
            return [keys][: len(self.names)]
        parts = pc.split_pattern(keys, SEPARATOR, max_splits=len(self.names) - 1, reverse=True)
        return [pc.list_element(parts, index) for index in range(len(self.names))]

    def table(self, keys: pa.Array) -> pa.Table:
        """Return the keys as these columns."""
        columns = [part.cast(pa.string()).cast(kind) for part, kind in zip(self.parts(keys), self.types, strict=True)]
        return pa.table(columns, list(self.names))


def keys_of(ids: pa.Table) -> pa.Array:
    """Return the key of each row of id columns. With no column it is empty."""
    columns = [column.combine_chunks().cast(TEXT) for column in ids.columns]
    if len(columns) > 1:
        return pc.binary_join_element_wise(*columns, pa.scalar(SEPARATOR, TEXT))
    return columns[0] if columns else pa.repeat(pa.scalar("", TEXT), len(ids))


def id_order(ids: pa.Table) -> Array:
    """Return the indices that sort a table of id columns. Equal rows keep their order."""
    if ids.schema.types == [pa.int64()]:
        return np.argsort(ids[0].to_numpy(), kind="stable")  # faster than Arrow's sort
    if not ids.num_columns:
        return np.arange(len(ids))
    names = [str(index) for index in range(ids.num_columns)]
    order = pc.sort_indices(ids.rename_columns(names).combine_chunks(), [(name, "ascending") for name in names])
    return order.to_numpy().astype(np.int64)


def without_unit(keys: pa.Array) -> pa.Array:
    """Keys less the date that --per ends them with."""
    return pc.utf8_slice_codeunits(keys, 0, -len(f"{SEPARATOR}2024-03-31"))


def shown(key: str) -> str:
    return key.replace(SEPARATOR, " / ")


def id_column(chunk: Chunk, name: str, file: str) -> Coded:
    try:
        coded = encode(chunk.columns[name])
        return Coded(coded.codes, canonical(coded.values, name in chunk.untyped))
    except InputError as error:
        raise InputError(f"{file}: the column {name!r} {error}.") from None


def as_it_stands(chunk: Chunk, name: str) -> pa.Array | None:
    """The column, if it is text that needs no tidying. Ids that seldom repeat are then not worth a dictionary."""
    column = chunk.columns[name]
    return column if column.type in (pa.string(), TEXT) and is_plain(column, name in chunk.untyped) else None


def row_keys(chunk: Chunk, name: str) -> pa.Array | None:
    """A key for each row, where a dictionary would not pay."""
    column = chunk.columns[name]
    if pa.types.is_signed_integer(column.type) and not column.null_count and _seldom_repeat(column.to_numpy()):
        return in_digits(column.to_numpy())
    return as_it_stands(chunk, name)


def _seldom_repeat(numbers: Array) -> bool:
    """Whether a number has under 16 rows on average. Of s rows among n, about 8 s² / n pairs then share one."""
    some = numbers[:: len(numbers) // PROBED + 1]
    pairs = len(some) - len(np.unique(some))
    return pairs * len(numbers) < 8 * len(some) ** 2 and len(numbers) > 16 * PROBED


def event_fingerprints(chunk: Chunk, name: str, file: str) -> Array:
    """0 for a row with no event id, which is an event by itself."""
    column = chunk.columns[name]
    if pa.types.is_integer(column.type) or as_it_stands(chunk, name) is not None:
        return fingerprints(column)
    coded = id_column(chunk, name, file)
    return fingerprints(coded.values)[coded.codes]
