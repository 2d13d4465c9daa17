"""Machine instructions that the hot loops' speed rests on, and that Numba does not find by itself."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_INDEX = ir.IntType(64)


def _address(context: Any, builder: Any, signature: Any, args: Any, array: int, of: Any) -> Any:
    """Of the element of argument `array` that the next argument indexes."""
    data = context.make_array(signature.args[array])(context, builder, args[array]).data
    return builder.bitcast(builder.gep(data, [args[array + 1]]), of.as_pointer())


def _add_four(_: Any, target: Any, at: Any, source: Any, start: Any) -> Any:
    """target[at:at + 4] += source[start:start + 4], for flat arrays of int64."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        into, added = (_address(context, builder, signature, args, a, ir.VectorType(ir.IntType(64), 4)) for a in (0, 2))
        builder.store(builder.add(builder.load(into, align=8), builder.load(added, align=8)), into, align=8)

    return types.void(target, at, source, start), emit


def _prefetch(_: Any, target: Any, at: Any) -> Any:
    """Start fetching target[at] into the cache, to be written. An index past the end does no harm."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address, word = _address(context, builder, signature, args, 0, ir.IntType(8)), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        builder.call(
            builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind), [address, *map(word, (1, 3, 1))]
        )

    return types.void(target, at), emit


def _load_word(_: Any, data: Any, at: Any) -> Any:
    """The eight bytes from data[at] on, as one number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, 0, ir.IntType(64)), align=1)

    return types.uint64(data, at), emit


def _events_intrinsic(width: int, emit_event: Callable[..., None]) -> Any:
    """A loop over one observation's events, on vectors of `width` float64 that stay in registers meanwhile.

    The arguments are (own, at, table, ticks, first, last, weights). The observation's vector is own[at:at + width]. The
    `table` has a vector for each function, and `weights` four numbers for each offset within a cell.
    """
    vector = ir.VectorType(ir.DoubleType(), width)

    def typed(_: Any, own: Any, at: Any, table: Any, ticks: Any, first: Any, last: Any, weights: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            rows, places, shares = (context.make_array(signature.args[a])(context, builder, args[a]) for a in (2, 3, 6))
            home = _address(context, builder, signature, args, 0, vector)
            held = cgutils.alloca_once_value(builder, builder.load(home, align=8))
            with cgutils.for_range_slice(builder, args[4], args[5], _INDEX(1)) as (event, _):
                tick = builder.zext(builder.load(builder.gep(places.data, [event])), _INDEX)
                cell = builder.gep(builder.bitcast(rows.data, vector.as_pointer()), [builder.lshr(tick, _INDEX(8))])
                offset = builder.gep(shares.data, [builder.shl(builder.and_(tick, _INDEX(255)), _INDEX(2))])
                functions = [builder.gep(cell, [_INDEX(j)]) for j in range(4)]
                factors = [_spread(builder, builder.load(builder.gep(offset, [_INDEX(j)])), width) for j in range(4)]
                emit_event(builder, held, functions, factors)
            builder.store(builder.load(held), home, align=8)

        return types.void(own, at, table, ticks, first, last, weights), emit

    return intrinsic(typed)


def _gather_event(builder: Any, held: Any, functions: list[Any], factors: list[Any]) -> None:
    """The observation's vector gains the weighted vectors of the event's four functions."""
    vectors = [builder.load(row, align=8) for row in functions]
    terms = map(partial(_times, builder), vectors, factors)
    builder.store(builder.fadd(builder.load(held), reduce(partial(builder.fadd, flags=["contract"]), terms)), held)


def _scatter_event(builder: Any, held: Any, functions: list[Any], factors: list[Any]) -> None:
    """The other way."""
    for row, factor in zip(functions, factors, strict=True):
        added = _times(builder, builder.load(held), factor)
        builder.store(builder.fadd(builder.load(row, align=8), added, flags=["contract"]), row, align=8)


def _times(builder: Any, one: Any, other: Any) -> Any:
    return builder.fmul(one, other, flags=["contract"])


def _spread(builder: Any, number: Any, width: int) -> Any:
    first = builder.insert_element(ir.Constant(ir.VectorType(number.type, width), None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), width), None))


def _same_bits(_: Any, value: Any) -> Any:
    """A float64 as an int64, or the other way round."""
    other = types.int64 if value == types.float64 else types.float64

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(other))

    return other(value), emit


same_bits: Any = intrinsic(_same_bits)
gather_four = _events_intrinsic(4, _gather_event)
gather_eight = _events_intrinsic(8, _gather_event)
scatter_four = _events_intrinsic(4, _scatter_event)
scatter_eight = _events_intrinsic(8, _scatter_event)
load_word: Any = intrinsic(_load_word)
add_four: Any = intrinsic(_add_four)
prefetch: Any = intrinsic(_prefetch)
