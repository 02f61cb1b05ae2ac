"""The weights that predict a GP's value and gradient at the centres of some boxes."""

from __future__ import annotations

from functools import lru_cache

import torch
from torch import Tensor

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.variance import CompiledVariance
from botorch_palm._problem.profiles import Profile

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
        priors: `(components + 1) x B`, as in `CompiledVariance`.
        sq_levers: `(d + 1) x B` prior variances of `u`.
        weights: `W`, as `(d + 1) x B x N`.
        gram: `W K̃ W'`, as `(d + 1) x (d + 1) x B`.
        margin: Bounds the rounding of `q' gram q`, and of any like form in covariances.
        missed: Bounds what the solve missed, as in `CompiledVariance.regress`.
    """

    def __init__(self, variance: CompiledVariance, boxes: Boxes, slopes: Tensor) -> None:
        """`slopes` are the variance's `prior_slopes`."""
        self.priors = variance.priors[:, variance.rows[boxes.case]]
        half_width = boxes.half_width.T.contiguous()
        steep = (slopes.T @ self.priors[:-1]).mul_(half_width.square())
        self.sq_levers = torch.cat([self.priors.sum(0)[None], steep])
        levers = (self.sq_levers / variance.largest).sqrt_()
        covariances = variance.covariances(boxes.center, boxes.case, True)
        covariances[1:] *= half_width[..., None]
        self.weights, residuals, sizes, missed = variance.regress(covariances, levers)
        gram = self.weights.transpose(0, 1) @ residuals.add_(covariances).permute(1, 2, 0)
        self.gram = gram.permute(1, 2, 0).contiguous()
        # This bounds `1 + Σ|a|`, and the same for the entries of `u`.
        size = (sizes + levers).sum(0).add_(1)
        self.margin = size.square().mul_(variance.rounding)
        self.missed = missed.sum(0)


@lru_cache(64)
def steepness(profile: Profile) -> float:
    """Return `-2κ'(0)`, the prior variance of a derivative, in lengthscales."""
    origin = torch.zeros(1, dtype=torch.float64, device="cpu")
    return -2 * float(profile.derivatives(origin, 1)[1])


def prior_slopes(variance: CompiledVariance) -> Tensor:
    """Return `components x d` prior variances of the derivatives, over the value's."""
    own = [steepness(component.factors[0].profile) for component in variance.components]
    slopes = variance.constant.new_zeros(len(own), variance.dim)
    for row, component, value in zip(slopes, variance.components, own, strict=True):
        row[list(component.factors[0].columns)] = (
            value / component.factors[0].lengthscale ** 2
        )
    return slopes
