"""Machine instructions that the hot loops' speed rests on, and that Numba does not find by itself."""

from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_FOUR = ir.VectorType(ir.DoubleType(), 4)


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


def _add_scaled_four(_: Any, target: Any, at: Any, source: Any, start: Any, factor: Any) -> Any:
    """target[at:at + 4] += factor · source[start:start + 4], for flat arrays of float64."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        into, added = (_address(context, builder, signature, args, a, _FOUR) for a in (0, 2))
        total = builder.fadd(builder.load(into, align=8), _scaled(builder, added, args[4]), flags=["contract"])
        builder.store(total, into, align=8)

    return types.void(target, at, source, start, factor), emit


def _add_combined_four(_: Any, target: Any, at: Any, source: Any, start: Any, factors: Any) -> Any:
    """The same for the sum of four such products, with the four runs of `source` that follow `start`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        into, added = (_address(context, builder, signature, args, a, _FOUR) for a in (0, 2))
        runs = (builder.gep(added, [ir.IntType(64)(n)]) for n in range(4))
        terms = [_scaled(builder, run, builder.extract_value(args[4], n)) for n, run in enumerate(runs)]
        total = reduce(partial(builder.fadd, flags=["contract"]), [*terms, builder.load(into, align=8)])
        builder.store(total, into, align=8)

    return types.void(target, at, source, start, factors), emit


def _scaled(builder: Any, address: Any, factor: Any) -> Any:
    first = builder.insert_element(ir.Constant(_FOUR, None), factor, ir.IntType(32)(0))
    each = builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), 4), None))
    return builder.fmul(builder.load(address, align=8), each, flags=["contract"])


def _same_bits(_: Any, value: Any) -> Any:
    """A float64 as an int64, or the other way round."""
    other = types.int64 if value == types.float64 else types.float64

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(other))

    return other(value), emit


same_bits: Any = intrinsic(_same_bits)
add_scaled_four: Any = intrinsic(_add_scaled_four)
add_combined_four: Any = intrinsic(_add_combined_four)
load_word: Any = intrinsic(_load_word)
add_four: Any = intrinsic(_add_four)
prefetch: Any = intrinsic(_prefetch)
