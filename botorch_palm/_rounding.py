"""The float64 error model from which every margin is derived."""

import math

import torch
from torch import Tensor

EPS = 2.0**-52
# The least normal number. Below it, an operation errs by up to `EPS / 2` times this.
TINY = 2.0**-1022
# Rounds up a result of sums, products and roots of positive numbers, in which nothing
# cancels. It covers four million operations, and no such chain here has a tenth of that.
ROUND_UP = 1 + 2**22 * EPS


def gamma(operations: int) -> float:
    """Bound the relative error of a chain of rounded operations, in any order.

    One operation errs by at most `EPS / 2`. Counting `EPS` for each also covers the
    higher-order terms and the rounding of the margins themselves.
    """
    return operations * EPS


def round_down(x: Tensor) -> Tensor:
    """Return a lower bound on the exact result of the one operation that gave `x`."""
    return torch.nextafter(x, x.new_tensor(-math.inf))


def round_up(x: Tensor) -> Tensor:
    """Return an upper bound on the exact result of the one operation that gave `x`."""
    return torch.nextafter(x, x.new_tensor(math.inf))


def accurate_sum(terms: Tensor, size: float) -> Tensor:
    """Sum the last axis to within `EPS * size`, given that `sum(abs(terms)) <= size`.

    Adding and subtracting a large power of two rounds each term to a grid on which all
    partial sums are exact (Rump, Ogita and Oishi's extraction). What is left of each
    term is so small that the error of its plain sum is negligible below 2**24 terms.
    """
    pivot = math.ldexp(4.0, math.frexp(size)[1])
    coarse = (terms + pivot).sub_(pivot)
    return coarse.sum(-1) - coarse.sub_(terms).sum(-1)
