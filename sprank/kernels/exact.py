"""Sums without rounding, so that a total does not depend on how its terms were shared out.

A partial sum is a row of integers: digits in base 2^32 that span every float64. Partial sums
add as integers, in any order, and only the total is rounded.
"""

import math
from collections.abc import Iterable

import numpy as np

from sprank.arrays import Floats, Ints
from sprank.kernels.compile import kernel

_DIGITS = 67
_NOT_FINITE = _DIGITS - 1
_SMALLEST = -1075


def partial_sum(terms: Floats) -> Ints:
    """Add up the rows of terms[row, column], to digits[column, digit]."""
    digits = np.zeros((terms.shape[1], _DIGITS), np.int64)
    add(terms, digits)
    return digits


def add(terms: Floats, digits: Ints) -> None:
    """Add more rows to the first columns of a partial sum."""
    _accumulate(np.ascontiguousarray(terms, np.float64).view(np.int64), digits)


def merged(partial_sums: Iterable[Ints]) -> Ints:
    first, *others = partial_sums
    return sum(others, first)


def total(partial_sums: Iterable[Ints]) -> Floats:
    """Each column's sum, rounded; NaN where a term was not finite."""
    digits = merged(partial_sums)
    out = np.empty(len(digits))
    _round(digits, out)
    return out


@kernel
def _accumulate(bits: Ints, digits: Ints) -> None:
    for row in range(bits.shape[0]):
        for column in range(bits.shape[1]):
            word = bits[row, column]
            exponent, sign = word >> 52 & 0x7FF, -1 if word < 0 else 1
            fraction = word & (1 << 52) - 1
            fraction = fraction | 1 << 52 if exponent else fraction << 1
            digit, shift = exponent >> 5, exponent & 31
            digits[column, digit] += sign * (fraction << shift & 0xFFFFFFFF)
            digits[column, digit + 1] += sign * (fraction >> 32 - shift & 0xFFFFFFFF)
            digits[column, digit + 2] += sign * (fraction >> 32 >> 32 - shift)
            digits[column, _NOT_FINITE] += exponent == 0x7FF


@kernel
def _round(digits: Ints, out: Floats) -> None:
    for column in range(len(out)):
        value, carry = 0.0, 0
        for digit in range(_NOT_FINITE):
            whole = digits[column, digit] + carry
            carry = whole + (1 << 31) >> 32 if digit + 1 < _NOT_FINITE else 0
            rest = whole - (carry << 32)
            if rest:
                value += math.ldexp(float(rest), 32 * digit + _SMALLEST)
        out[column] = math.nan if digits[column, _NOT_FINITE] else value
