"""The series bound on the posterior variance of one RBF kernel."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._bounding.algebra.quadratic import Quadratic
from botorch_palm._bounding.algebra.regression import (
    MAX_COLUMNS,
    Regression,
    as_quadratic,
    both_sides,
    cubic_majorant,
    prior_slopes,
)
from botorch_palm._bounding.algebra.tail import exponential_tail
from botorch_palm._problem.boxes import Boxes
from botorch_palm._problem.profiles import RBF
from botorch_palm._problem.variance import Variance
from botorch_palm._rounding import ROUND_UP, gamma


class SeriesKriging:
    """Quadratics below a variance and below its negative.

    In the notation of `Regression` and `Series`, take `q = exp(-t/2) (1, s)`, the best
    prediction of `f(x)` from `u`. It leaves `k(x, x) exp(-t) (exp(t) - 1 - t)` unexplained.
    With `V` the covariance of `u`'s errors, and `M_m[a]` the moments of the weights `a`,

        U = unexplained + exp(-t) [(1, s)'V(1, s) - 2 sum_{m>=2} M_m[(1, s)·W][δ^m] / m!].

    The sum is kept to degree 3 in `s`. By Cauchy-Schwarz, what a row of `W` has left after
    degree `p` is at most the root of `sum_{m>p} t^m / m!` times that of

        k(x, x) a'Ka - sum_{m<=p} |M_m[a]|² / m!,

    which is small both near the data and far from it. The error is of third order.
    """

    def __init__(self, variance: Variance) -> None:
        self._variance, self._slopes = variance, prior_slopes(variance)
        self._factor = variance.parts[0].factors[0]
        self._per_length = self._slopes[0].sqrt()

    @staticmethod
    def suits(variance: Variance) -> bool:
        profiles = [factor.profile for part in variance.parts for factor in part.factors]
        return (
            profiles == [RBF]
            and variance.dim <= MAX_COLUMNS
            and not variance.priors[-1].any()
        )

    def __call__(self, boxes: Boxes) -> tuple[Quadratic, Quadratic]:
        fit = Regression(self._variance, boxes, self._slopes)
        t = Geometry(self._factor, boxes).radius_sq
        half_width = boxes.half_width * self._per_length
        # `shares·s² = t / radius_sq`
        shares = half_width.square() / t.clamp(min=1e-300)[:, None]
        tails = [exponential_tail(t, degree).sqrt_().mul_(ROUND_UP) for degree in (1, 2, 3)]
        form, cubic, left, own = self._series(fit, boxes, half_width)

        # The bracket is within `constant + radial * t / radius_sq + s' matrix s` of
        # `middle`. Each tail's root is convex in `t`, and `2 ν <= ν² / typical + typical`.
        middle = as_quadratic(form)
        typical = left.diagonal(0, 1, 2).sum(-1).sqrt_().mul_(1.2)
        matrix = cubic_majorant(cubic).addcmul_(left, (tails[1] / typical)[:, None, None])
        radial = 2 * own * tails[2] + typical * tails[1]
        # The moments take the weights once, where `gram` takes them twice.
        constant = fit.margin * (1 + 8 * (1 + t) ** 1.5 / fit.size)

        # `exp(-t)` exceeds its value at the corners by `fall * (1 - t / radius_sq)`, less
        # at most `sag`. That is exact enough for the constant, and bounds the rest.
        corner = (-t).exp_()
        fall, size = 1 - corner, middle.size() + matrix.abs().sum((1, 2)) + radial
        gain, sag = fall * middle.constant, fall.minimum(t.square() / 8)
        # `unexplained / t²` falls, and up to `t = 1` it is convex. So it lies below its
        # chord, or else its end, and above the chord less a quarter of the end.
        unexplained = fit.priors[0] * corner * tails[0].square()
        inward = fall * (size - middle.constant.abs()) + unexplained.where(t > 1, 0.0)
        margin = 2 * constant + gamma(len(shares.T) ** 2 + 64) * (size + fit.priors[0])
        middle = middle.times(corner)
        return both_sides(
            replace(
                middle,
                constant=middle.constant + gain,
                diagonal=shares * (unexplained - gain)[:, None],
            ),
            Quadratic(
                inward + margin,
                middle.linear,
                shares * (corner * radial - inward)[:, None],
                matrix.mul_(corner[:, None, None]),
            ),
            ((unexplained.sqrt() + fit.missed).square_() + unexplained / 4 + sag * size)
            * ROUND_UP,
        )

    def _series(
        self, fit: Regression, boxes: Boxes, half_width: Tensor
    ) -> tuple[Tensor, ...]:
        """Return the bracket's form in `(1, s)` and its cubic; and what the rows leave.

        That is a form `ν²` in `s` for the gradient's rows, and a number for the first.
        """
        variance, factor, dim = self._variance, self._factor, self._variance.dim
        y = boxes.lower.new_zeros(len(boxes), dim, fit.weights.shape[-1])
        y[:, list(factor.columns)] = (
            factor.centers.T - factor.select(boxes.center)[..., None]
        )
        y *= self._per_length[:, None]

        # Each row's moments of degrees 0 to 2, and the first row's of degree 3.
        terms = fit.weights * fit.covariances[:, :1]
        zeroth, first = terms.sum(-1, keepdim=True), terms @ y.mT
        pairs = (y[:, :, None] * y[:, None]).flatten(1, 2)
        second, third = (torch.cat([terms, terms[:, :1] * y], 1) @ pairs.mT).split(
            [dim + 1, dim], 1
        )
        kept = torch.cat([zeroth, first, second * 0.5**0.5], -1)
        left = fit.gram - (fit.weights * variance.observations.noise) @ fit.weights.mT
        left = left.mul_(fit.priors[0, :, None, None]).baddbmm_(kept, kept.mT, alpha=-1)
        # A term's moments, over their factorials, have norm at most its weight. So each of
        # the four squares errs like `gram`, and the diagonal takes that for each column.
        slack = 8 * fit.margin * variance.largest
        own = (
            (left[:, 0, 0] - third.square().sum((1, 2)) / 6)
            .clamp_(min=0)
            .add_(slack)
            .sqrt_()
        )
        left = (left[:, 1:, 1:] + left[:, 1:, 1:].mT).mul_(0.5)
        left.diagonal(0, 1, 2).add_(slack[:, None])

        explained = torch.cat([zeroth, first * half_width[:, None]], -1)
        form = fit.gram.sub(explained, alpha=2).add_(torch.diag_embed(fit.sq_levers))
        outer = (half_width[:, :, None] * half_width[:, None]).flatten(1)[:, None]
        second = second * outer
        form[:, 1:, 1:] -= second[:, 0].view(-1, dim, dim)
        cubic = second[:, 1:].add_(third.mul_(outer).mul_(half_width[..., None] / 3))
        return form, cubic.reshape(-1, dim, dim, dim), left, own
