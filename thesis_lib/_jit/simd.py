"""SIMD loops over blocks of four floats, which give the same bits as the scalar loops.

LLVM may not reorder a sum, and its auto-vectorized loops pay off only for longer vectors than are
typical here. Each function has a body in plain Python, and an overload with vector instructions.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import alloca_once_value, for_range
from numba.extending import intrinsic, overload

from thesis_lib._core.arrays import Vector
from thesis_lib._jit.structs import FLOAT_BYTES

_BLOCK_TYPE = ir.VectorType(ir.DoubleType(), 4)
_LANE_INDEX_TYPE = ir.IntType(32)
_INLINE_OPTIONS = {"forceinline": True, "no_cfunc_wrapper": True}


def compute_block_dot(a: Vector, b: Vector, block_count: int) -> tuple[float, float, float, float]:
    """Return four interleaved partial sums of the first `4 * block_count` products a[i] b[i]."""
    s0 = s1 = s2 = s3 = 0.0
    for i in range(0, 4 * block_count, 4):
        s0 += a[i] * b[i]
        s1 += a[i + 1] * b[i + 1]
        s2 += a[i + 2] * b[i + 2]
        s3 += a[i + 3] * b[i + 3]
    return s0, s1, s2, s3


def compute_block_axpy(
    out: Vector, x: Vector, step: float, direction: Vector, block_count: int
) -> None:
    """Set the first `4 * block_count` elements of `out` to `x + step * direction`."""
    for i in range(4 * block_count):
        out[i] = x[i] + step * direction[i]


def _get_block_pointer(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    """Return an LLVM pointer to block `index` of `array`."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _BLOCK_TYPE.as_pointer()), [index])


@intrinsic
def _compute_simd_dot(_typing_context: Any, a: Any, b: Any, block_count: Any) -> Any:
    def generate_code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a_value, b_value, count_value = values
        sums = alloca_once_value(builder, _BLOCK_TYPE([0.0] * 4))
        with for_range(builder, count_value) as loop:
            a_pointer = _get_block_pointer(context, builder, a, a_value, loop.index)
            a_block = builder.load(a_pointer, align=FLOAT_BYTES)
            b_pointer = _get_block_pointer(context, builder, b, b_value, loop.index)
            b_block = builder.load(b_pointer, align=FLOAT_BYTES)
            builder.store(builder.fadd(builder.load(sums), builder.fmul(a_block, b_block)), sums)
        lanes = [builder.extract_element(builder.load(sums), _LANE_INDEX_TYPE(k)) for k in range(4)]
        return context.make_tuple(builder, signature.return_type, lanes)

    return types.UniTuple(types.float64, 4)(a, b, types.int64), generate_code


@intrinsic
def _compute_simd_axpy(
    _typing_context: Any, out: Any, x: Any, step: Any, direction: Any, block_count: Any
) -> Any:
    def generate_code(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        out_value, x_value, step_value, direction_value, count_value = values
        step_block = _BLOCK_TYPE(ir.Undefined)
        for k in range(4):
            step_block = builder.insert_element(step_block, step_value, _LANE_INDEX_TYPE(k))
        with for_range(builder, count_value) as loop:
            out_pointer = _get_block_pointer(context, builder, out, out_value, loop.index)
            x_pointer = _get_block_pointer(context, builder, x, x_value, loop.index)
            direction_pointer = _get_block_pointer(
                context, builder, direction, direction_value, loop.index
            )
            increment = builder.fmul(step_block, builder.load(direction_pointer, align=FLOAT_BYTES))
            result = builder.fadd(builder.load(x_pointer, align=FLOAT_BYTES), increment)
            builder.store(result, out_pointer, align=FLOAT_BYTES)
        return context.get_dummy_value()

    return types.none(out, x, types.float64, direction, types.int64), generate_code


def _are_contiguous_float64(*array_types: Any) -> bool:
    return all(
        array_type.layout == "C" and array_type.dtype == types.float64 for array_type in array_types
    )


@overload(compute_block_dot, strict=False, jit_options=_INLINE_OPTIONS)
def _overload_block_dot(a: Any, b: Any, block_count: Any) -> Callable[..., Any]:
    if not _are_contiguous_float64(a, b):
        return compute_block_dot
    return lambda a, b, block_count: _compute_simd_dot(a, b, block_count)


@overload(compute_block_axpy, strict=False, jit_options=_INLINE_OPTIONS)
def _overload_block_axpy(
    out: Any, x: Any, step: Any, direction: Any, block_count: Any
) -> Callable[..., Any]:
    if not _are_contiguous_float64(out, x, direction):
        return compute_block_axpy
    return lambda out, x, step, direction, block_count: _compute_simd_axpy(
        out, x, step, direction, block_count
    )
