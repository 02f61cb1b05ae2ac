"""The weights that predict a GP's value and gradient at the centres of some boxes."""

from __future__ import annotations

from functools import lru_cache

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.moments import majorant_from_gram
from botorch_palm._bounding.algebra.quadratic import Quadratic
from botorch_palm._problem.boxes import Boxes
from botorch_palm._problem.profiles import Profile
from botorch_palm._problem.variance import Variance
from botorch_palm._rounding import gamma

# Beyond this many columns, a box's cubic terms cost more than they save.
MAX_COLUMNS = 12


class Regression:
    """Predicts `u = (f(c), half_width * ∇f(c))` from the data, on `B` boxes.

    The variance is the least squared error of a linear prediction. So for any weights `a`,

        σ²(x) <= U(x) = k(x, x) - 2 a·k(x) + a'K̃a,

    and no inexact solve can make that wrong. The bounds take `a = q·W`, where `q·u` is
    close to `f(x)`. The excess of `U` is what the data explain of the prediction's error,
    so

        σ²(x) >= U(x) - (|f(x) - q·u| + missed)²,

    with `|·|` the prior standard deviation, as long as no entry of `q` is larger than 1.

    Attributes:
        priors: `(parts + 1) x B`, as in `Variance`.
        sq_levers: `B x (d + 1)` prior variances of `u`.
        covariances: `B x (d + 1) x N`, of `u` with the data.
        weights: `W`, of the same shape.
        gram: `W K̃ W'`.
        size: Bounds `1 + Σ|a|`, and the same for the entries of `u`.
        margin: Bounds the rounding of `q' gram q`, and of any like form in `covariances`.
        missed: Bounds what the solve missed, as in `Variance.regress`.
    """

    def __init__(self, variance: Variance, boxes: Boxes, slopes: Tensor) -> None:
        """`slopes` are the variance's `prior_slopes`."""
        self.priors = variance.priors[:, variance.rows[boxes.case]]
        steep = (self.priors[:-1].T @ slopes).mul_(boxes.half_width.square())
        self.sq_levers = torch.cat([self.priors.sum(0)[:, None], steep], -1)
        levers = (self.sq_levers / variance.largest).sqrt_()
        self.covariances = variance.covariances(boxes.center, boxes.case, True)
        self.covariances[:, 1:] *= boxes.half_width[..., None]
        self.weights, residuals, sizes, missed = variance.regress(self.covariances, levers)
        self.gram = self.weights @ residuals.add_(self.covariances).mT
        self.size = (sizes + levers).sum(-1).add_(1)
        self.margin = self.size.square().mul_(variance.rounding)
        self.missed = missed.sum(-1)


@lru_cache(64)
def steepness(profile: Profile) -> float:
    """Return `-2κ'(0)`, the prior variance of a derivative, in lengthscales."""
    origin = torch.zeros(1, dtype=torch.float64, device="cpu")
    return -2 * float(profile.derivatives(origin, 1)[1])


def prior_slopes(variance: Variance) -> Tensor:
    """Return `parts x d` prior variances of the derivatives, over that of the value."""
    own = [steepness(part.factors[0].profile) for part in variance.parts]
    slopes = variance.flat.new_zeros(len(own), variance.dim)
    for row, part, value in zip(slopes, variance.parts, own, strict=True):
        row[list(part.factors[0].columns)] = value / part.factors[0].lengthscale ** 2
    return slopes


def as_quadratic(form: Tensor) -> Quadratic:
    """Write `(1, s)' form (1, s)`, for `B` matrices that need not be symmetric."""
    inner = form[:, 1:, 1:]
    linear = form[:, 0, 1:] + form[:, 1:, 0]
    return Quadratic(
        form[:, 0, 0], linear, torch.zeros_like(linear), (inner + inner.mT).mul_(0.5)
    )


def cubic_majorant(cubic: Tensor) -> Tensor:
    """Return `Q` with `|T[s, s, s]| <= s'Qs`, for `B x d x d x d` tensors `T`.

    Each `T` must be symmetric in its last two indices. After it is made so in all three,
    this is `Cubic.majorant`, with the norms of its slices in place of the half-widths.
    """
    cubic = (cubic + cubic.transpose(1, 2)).add_(cubic.transpose(1, 3))
    widths = torch.linalg.vector_norm(cubic.flatten(2), dim=-1)
    widths = widths.div_(widths.amax(-1, keepdim=True).add_(1e-300)).add_(1e-6)
    root = widths.rsqrt()
    rows = cubic.mul_((root[:, :, None] * root[:, None] / 3)[:, None]).flatten(2)
    return majorant_from_gram(rows @ rows.mT, widths)


def both_sides(
    middle: Quadratic, error: Quadratic, below: Tensor
) -> tuple[Quadratic, Quadratic]:
    """Return quadratics under `σ²` and `-σ²`, given `|U - middle| <= error`.

    The linear part of `error` is ignored, and `below` bounds `U - σ²`.
    """
    assert middle.matrix is not None
    assert error.matrix is not None
    constant = error.constant + gamma(4) * (middle.size() + error.size() + below)
    return (
        Quadratic(
            middle.constant - constant - below,
            middle.linear,
            middle.diagonal - error.diagonal,
            middle.matrix - error.matrix,
        ),
        Quadratic(
            -middle.constant - constant,
            -middle.linear,
            -middle.diagonal - error.diagonal,
            -middle.matrix - error.matrix,
        ),
    )
