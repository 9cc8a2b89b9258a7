"""exp and log within SIMD registers, right to about 1e-16. LLVM's call libm for each lane."""

import math
from typing import Any

from llvmlite import ir

from sprank.kernels.compile import inline
from sprank.kernels.simd.lanes import Lanes, if_positive, maximum, multiply_add, named
from sprank.kernels.simd.vectors import call

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2**52 + 1023
"""Adding it leaves a number's nearest integer, with the exponent's bias, in the lowest bits."""
_ONE, _ROOT_HALF, _TWO_TO_52 = 0x3FF << 52, 0x3FE6A09E667F3BCD, 0x433 << 52
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_LOG_SERIES = tuple(2 / k for k in range(19, 0, -2))


def _on_bits(*steps: tuple[str, int]) -> Any:
    """A function of lanes that takes these integer steps on their bits."""

    def emit(builder: Any, lanes: Any) -> Any:
        kind = ir.VectorType(ir.IntType(64), lanes.type.count)
        bits = builder.bitcast(lanes, kind)
        for instruction, operand in steps:
            bits = getattr(builder, instruction)(bits, kind([operand] * kind.count))
        return builder.bitcast(bits, lanes.type)

    return named(1, emit)


_as_exponent = _on_bits(("shl", 52))
_exponent = _on_bits(("add", _ONE - _ROOT_HALF), ("lshr", 52), ("or_", _TWO_TO_52))
_mantissa = _on_bits(("add", _ONE - _ROOT_HALF), ("and_", 2**52 - 1), ("add", _ROOT_HALF))


# Written out term by term: LLVM would leave a loop over a tuple as a table of jumps.
def _exp_series(builder: Any, x: Any) -> Any:
    """exp(x) - 1."""
    series = builder.fmul(x, _constant(x, _EXP_SERIES[0] / 13))
    for coefficient in _EXP_SERIES[:-1]:
        series = builder.fmul(builder.fadd(series, _constant(x, coefficient)), x)
    return series


def _log_series(builder: Any, square: Any) -> Any:
    """log((1 + r) / (1 - r)) / r, from the square of r."""
    series = _constant(square, 2 / 21)
    for coefficient in _LOG_SERIES:
        series = call(builder, "fmuladd", series, square, _constant(square, coefficient))
    return series


def _constant(like: Any, value: float) -> Any:
    return like.type([value] * like.type.count)


_exp_less_one, _log_over_ratio = named(1, _exp_series), named(1, _log_series)


@inline
def fast_exp(x: Lanes) -> Lanes:
    """For x up to 709. Below -708 it is 0."""
    bounded = maximum(-708.0, x)
    rounded = multiply_add(bounded, 1 / math.log(2), _ROUNDER)
    twos = rounded - _ROUNDER
    rest = multiply_add(twos, -_LN2_LOW, multiply_add(twos, -_LN2_HIGH, bounded))
    return if_positive(-708.0 - x, 0.0, (_exp_less_one(rest) + 1.0) * _as_exponent(rounded))


@inline
def fast_log(x: Lanes) -> Lanes:
    """For x above 1e-307. Below that it is finite, and wrong."""
    twos, mantissa = _exponent(x) - (2.0**52 + 1023), _mantissa(x)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return multiply_add(twos, math.log(2), _log_over_ratio(ratio * ratio) * ratio)
