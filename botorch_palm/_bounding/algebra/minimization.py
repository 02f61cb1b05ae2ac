"""Lower bounds for a polynomial on the unit cube, and where it can be negative."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.monomials import unfolding
from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.algebra.reduction import quadratic_under
from botorch_palm._rounding import ROUND_UP, gamma

_DESCENT_STEPS = 6
_SQUARINGS = 3
_TINY = 1e-150
# On smaller matrices `bmm` falls back on a scalar loop, which takes four times as long.
_MIN_BMM_COLUMNS = 8


def separate(polynomial: Polynomial) -> tuple[Polynomial, Tensor]:
    """Return a separable quadratic below it, and `d x B` points where both are low.

    Take a quadratic below it, and a diagonal `D` that makes its Hessian `A + D` positive
    semi-definite. Then `s'(A + D)s` lies above its tangent plane at any point `p`, so

        s'As >= 2 p'(A + D)s - p'(A + D)p - s'Ds.

    The best `p` minimises the convex relaxation, and a few gradient steps come close.
    """
    if len(polynomial.coupling) == 0:
        return polynomial, _coordinate_minima(polynomial)[1]
    quadratic, dim = quadratic_under(polynomial), polynomial.dim
    table, linear = quadratic.coefficients, quadratic.linear
    places = unfolding(dim, 2, table.device).flatten()
    matrix = table.index_select(0, places).mul_(0.5).view(dim, dim, -1)
    diagonal = _diagonal(matrix).zero_()
    off_diagonal = matrix.abs().sum(0)
    shift = _convexifying_shift(matrix, off_diagonal, quadratic)
    # The relaxation swaps `-D s²` for `-D` where `D` is positive, and keeps it if not.
    torch.add(quadratic.diagonal, shift.clamp(min=0), out=diagonal)
    point = _descend(matrix, linear, off_diagonal.add_(diagonal.abs()))
    diagonal += shift.clamp(max=0)
    pull = matrix.mul_(point[:, None]).sum(0)
    # `pull` takes `d` operations and counts twice, the constant `d` more, and `s` is at
    # most 1.
    margin = quadratic.size().add_(shift.abs().sum(0)).mul_(gamma(16 * dim + 64))
    constant = quadratic.constant - (pull * point).sum(0) - margin
    return Polynomial.separable(constant, linear.add(pull, alpha=2), -shift), point


def _diagonal(matrix: Tensor) -> Tensor:
    """Return a `d x B` view of `d x d x B` matrices."""
    return matrix.flatten(0, 1)[:: len(matrix) + 1]


def _convexifying_shift(matrix: Tensor, row_sizes: Tensor, quadratic: Polynomial) -> Tensor:
    """Return a `d x B` diagonal `D` that makes the Hessian plus `D` positive semi-definite.

    `matrix` is the Hessian's off-diagonal part. Let `S` be minus that, with rows and
    columns divided by the square roots of any weights. Then `D = weights * λ - diagonal`
    will do, for `λ` at least the highest eigenvalue of `S`. For any `c`, that is at most
    `|S + cI| - c`, and the spectral norm is at most the `n`-th root of the Frobenius norm
    of the `n`-th power, which costs far less than an eigensolver.
    """
    # A column that its slope presses against a face can take some shift for free.
    free = quadratic.diagonal.add(quadratic.linear.abs(), alpha=0.5).clamp_(min=0)
    weights = free.clamp_(max=row_sizes).add_(row_sizes)
    weights.add_(weights.amax(0), alpha=1e-6).add_(_TINY)
    scales = weights.rsqrt()
    scaled = (matrix * scales).mul_(-scales[:, None])
    size = scaled.square().sum((0, 1)).sqrt_()
    offset = size * len(matrix) ** -0.5
    _diagonal(scaled).copy_(offset)
    norm = size.mul_(2**0.5).add_(_TINY)
    # Each squaring of a matrix of norm at most 1 errs by `gamma(d)`, and doubles what was
    # there. `1e-12` covers that up to 600 columns, and beyond it `1e-6` of the root does,
    # with the `d + 8` roundings in the scaled matrix.
    ratio = _norm_of_power(scaled.div_(norm)).add_(1e-12).pow_(0.5**_SQUARINGS)
    highest = ratio.mul_(norm).mul_(1 + 1e-6).sub_(offset)
    return weights.mul_(highest).sub_(quadratic.diagonal)


def _norm_of_power(power: Tensor) -> Tensor:
    """Square `d x d x B` symmetric matrices repeatedly, and take the Frobenius norms."""
    if len(power) < _MIN_BMM_COLUMNS:
        for _ in range(_SQUARINGS):
            power = (power[:, None] * power[:, :, None]).sum(0)
        return power.square_().sum((0, 1)).sqrt_()
    power = power.flatten(0, 1).T.contiguous().view(-1, *power.shape[:2])
    for _ in range(_SQUARINGS):
        power = torch.bmm(power, power)
    return power.flatten(1).norm(dim=1)


def _descend(matrix: Tensor, linear: Tensor, row_sizes: Tensor) -> Tensor:
    """Nearly minimise the convex `linear·s + s' matrix s`, by projected momentum steps."""
    step = (row_sizes + _TINY).reciprocal_()
    drift = (linear * step).mul_(-0.5)
    update = matrix * -step
    _diagonal(update).add_(1)
    point = ahead = drift.clamp(-1, 1)
    for count in range(_DESCENT_STEPS):
        previous, point = point, (update * ahead[:, None]).sum(0).add_(drift).clamp_(-1, 1)
        ahead = torch.lerp(previous, point, 1 + (count + 1) / (count + 4))
    return point


def _coordinate_minima(separable: Polynomial) -> tuple[Tensor, Tensor]:
    """Return each column's least contribution, and where it is reached."""
    linear, diagonal = separable.linear, separable.diagonal
    point = (linear / diagonal.clamp(min=1e-300)).mul_(-0.5).clamp_(-1, 1)
    point = torch.where(diagonal < 0, -torch.ones_like(point).copysign_(linear), point)
    return linear.addcmul(diagonal, point).mul_(point), point


def _minima(polynomial: Polynomial) -> tuple[Tensor, Tensor]:
    """Return the separable terms' `B` minima or `-inf`, and each column's share."""
    shares, _ = _coordinate_minima(polynomial)
    margin = gamma(len(shares) + 16) * polynomial.size()
    least = polynomial.constant + shares.sum(0) - margin
    return least.nan_to_num_(-torch.inf, -torch.inf, -torch.inf), shares


def lowest(polynomial: Polynomial) -> Tensor:
    """Bound each polynomial from below."""
    return _minima(separate(polynomial)[0])[0]


def roughly_lowest(polynomial: Polynomial) -> Tensor:
    """Bound each polynomial from below: cheaply, with an error of second order."""
    least = _minima(polynomial)[0].sub_(polynomial.coupling.abs().sum(0), alpha=ROUND_UP)
    return least.nan_to_num_(-torch.inf, -torch.inf, -torch.inf)


def negative_range(separable: Polynomial) -> tuple[Tensor, Tensor]:
    """Return the `B` minima, and `2 x d x B` limits on `-s` and `s` where it is negative.

    With every other column at its best, column `j` leaves `φ(s) = a s² + b s + c`. The
    end beyond a zero of `φ` is cut off if `φ` is checked to be positive at both ends of
    that piece and cannot dip between them. A limit of 1 trims nothing. A quadratic that is
    not finite has minimum `-inf` and trims nothing.
    """
    least, shares = _minima(separable)
    a, c = separable.diagonal, least - shares
    b = torch.stack([-separable.linear, separable.linear])
    zero = b.square().addcmul_(a, c, value=-4).sqrt_().add_(b)
    # The zero is only a guess. Moving it on by `1e-6` lets the checks pass despite
    # rounding, and `1e-12` covers the 3 roundings that turn a limit into a coordinate.
    zero = (c / zero).mul_(-2).add_(1e-6)
    slope = b.addcmul(a, zero)
    valid = (c.addcmul(slope, zero) > 0) & (a + c + b > 0) & (slope.addcmul_(a, zero) > 0)
    return least, torch.where(valid, zero.add_(1e-12).clamp_(-1, 1), 1.0)
