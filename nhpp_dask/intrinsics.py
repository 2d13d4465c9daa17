"""Machine instructions that the reduction's speed rests on, and that Numba does not find by itself."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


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


load_word: Any = intrinsic(_load_word)
add_four: Any = intrinsic(_add_four)
prefetch: Any = intrinsic(_prefetch)
