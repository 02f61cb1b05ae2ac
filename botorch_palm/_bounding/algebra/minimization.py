"""Lower bounds for a quadratic on the unit cube, and the part where it can be negative."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.quadratic import Quadratic
from botorch_palm._rounding import gamma

_DESCENT_STEPS = 6
_SQUARINGS = 3
_TINY = 1e-150


def separate(quadratic: Quadratic) -> tuple[Quadratic, Tensor]:
    """Return a separable quadratic below `quadratic`, and a point where both are low.

    Choose a diagonal `D` that makes the Hessian `A + D` positive semi-definite. Then
    `s'(A + D)s` lies above its tangent plane at any point `p`, so

        s'As >= 2 p'(A + D)s - p'(A + D)p - s'Ds.

    The best `p` minimises the convex relaxation, and a few gradient steps come close.
    """
    if quadratic.matrix is None:
        return quadratic, _coordinate_minima(quadratic)[1]
    matrix = quadratic.matrix.clone()
    diagonal = matrix.diagonal(0, 1, 2).add_(quadratic.diagonal)
    shift = _convexifying_shift(matrix, quadratic.linear)
    # The relaxation swaps `-D s²` for `-D` where `D` is positive, and keeps it if not.
    diagonal += shift.clamp(min=0)
    row_sizes = matrix.abs().sum(-1)
    point = _descend(matrix, quadratic.linear, row_sizes)
    diagonal += shift.clamp(max=0)
    pull = (matrix * point[:, None]).sum(-1)
    size = (row_sizes + shift.abs() + quadratic.diagonal.abs()).sum(-1)
    size = size + quadratic.linear.abs().sum(-1) + quadratic.constant.abs()
    # `pull` takes `d` operations and counts twice, the constant `d` more, and `s` is at
    # most 1.
    margin = gamma(8 * point.shape[1] + 32) * size
    separable = Quadratic(
        constant=quadratic.constant - (pull * point).sum(-1) - margin,
        linear=quadratic.linear.add(pull, alpha=2),
        diagonal=-shift,
    )
    return separable, point


def _convexifying_shift(matrix: Tensor, linear: Tensor) -> Tensor:
    """Return a diagonal `D`, as `B x d`, that makes `matrix + D` positive semi-definite.

    Let `S` be minus the off-diagonal part, with rows and columns divided by the roots of
    any weights. Then `D = weights * λ - diagonal` will do, for `λ` at least the highest
    eigenvalue of `S`. For any `c`, that is at most `|S + cI| - c`, and the spectral norm
    is at most the `n`-th root of the Frobenius norm of the `n`-th power, which costs far
    less than an eigensolver.
    """
    scaled = -matrix
    diagonal = scaled.diagonal(0, 1, 2)
    shift = diagonal.clone()
    diagonal.zero_()
    weights = scaled.abs().sum(-1)
    # A column that its slope presses against a face can take some shift for free.
    weights += (linear.abs().mul_(0.5).sub_(shift)).clamp_(min=0).clamp_(max=weights)
    weights.add_(weights.amax(-1, keepdim=True), alpha=1e-6).add_(_TINY)
    root = weights.rsqrt()
    scaled *= root[:, :, None] * root[:, None]
    lift = _frobenius(scaled).mul_(matrix.shape[-1] ** -0.5)
    diagonal += lift
    norm = _frobenius(scaled).add_(_TINY)
    power = scaled.div_(norm[:, None])
    for _ in range(_SQUARINGS):
        power = torch.bmm(power, power)
    # Each squaring of a matrix of norm at most 1 errs by `gamma(d)`, and doubles what was
    # there. `1e-12` covers that up to 600 columns, and beyond it `1e-6` of the root does,
    # with the `d + 8` roundings in the scaled matrix.
    ratio = _frobenius(power).add_(1e-12).pow_(0.5**_SQUARINGS)
    highest = ratio.mul_(norm).mul_(1 + 1e-6).sub_(lift)
    return shift.addcmul_(weights, highest)


def _frobenius(matrix: Tensor) -> Tensor:
    return torch.linalg.vector_norm(matrix.flatten(1), dim=1, keepdim=True)


def _descend(matrix: Tensor, linear: Tensor, row_sizes: Tensor) -> Tensor:
    """Nearly minimise the convex `linear·s + s' matrix s`, by projected momentum steps."""
    step = (row_sizes + _TINY).reciprocal_()
    drift = (linear * step).mul_(-0.5)[:, None]
    update = matrix * -step[:, None]
    update.diagonal(0, 1, 2).add_(1)
    point = ahead = drift.clamp(-1, 1)
    for count in range(_DESCENT_STEPS):
        previous, point = point, torch.baddbmm(drift, ahead, update).clamp_(-1, 1)
        ahead = torch.lerp(previous, point, 1 + (count + 1) / (count + 4))
    return point[:, 0]


def _coordinate_minima(separable: Quadratic) -> tuple[Tensor, Tensor]:
    """Return each column's least contribution, and where it is reached."""
    linear, diagonal = separable.linear, separable.diagonal
    point = (linear / diagonal.clamp(min=1e-300)).mul_(-0.5).clamp_(-1, 1)
    point = torch.where(diagonal < 0, -torch.ones_like(point).copysign_(linear), point)
    return linear.addcmul(diagonal, point).mul_(point), point


def _minima(separable: Quadratic) -> tuple[Tensor, Tensor]:
    """Return the `B` minima, or `-inf` if not finite, and each column's share in them."""
    shares, _ = _coordinate_minima(separable)
    margin = gamma(shares.shape[1] + 16) * separable.size()
    least = separable.constant + shares.sum(-1) - margin
    return least.nan_to_num_(-torch.inf, -torch.inf, -torch.inf), shares


def lowest(quadratic: Quadratic) -> Tensor:
    """Bound each quadratic from below."""
    return _minima(separate(quadratic)[0])[0]


def negative_range(separable: Quadratic) -> tuple[Tensor, Tensor]:
    """Return the `B` minima, and `2 x B x d` limits on `-s` and `s` where it is negative.

    With every other column at its best, column `j` leaves `φ(s) = a s² + b s + c`. The
    end beyond a root is cut off if `φ` is checked to be positive at both ends of that
    piece and cannot dip between them. A limit of 1 cuts nothing. A quadratic that is not
    finite has minimum `-inf` and no cuts.
    """
    least, shares = _minima(separable)
    a, c = separable.diagonal, least[:, None] - shares
    b = torch.stack([-separable.linear, separable.linear])
    root = b.square().addcmul_(a, c, value=-4).sqrt_().add_(b)
    # The root is only a guess. Moving it on by `1e-6` lets the checks pass despite
    # rounding, and `1e-12` covers the 3 roundings that turn a limit into a coordinate.
    root = (c / root).mul_(-2).add_(1e-6)
    slope = b.addcmul(a, root)
    valid = (c.addcmul(slope, root) > 0) & (a + c + b > 0) & (slope.addcmul_(a, root) > 0)
    return least, torch.where(valid, root.add_(1e-12).clamp_(-1, 1), 1.0)
