"""A posterior variance, in the form that the search evaluates and bounds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.mean import Terms, precisions_of
from botorch_palm._compiled.restriction import Cases, Placement, restrict_component
from botorch_palm._problem.variance import Observations, Variance, times
from botorch_palm._rounding import ROUND_UP, gamma

_BLOCK_ENTRIES = 2**17


@dataclass(frozen=True)
class Covariances(Terms):
    """One additive kernel's share of `k(x)`: a term for each training point, in order.

    They are never summed, and a task kernel may give them either sign.

    Attributes:
        size: The kernel's largest prior variance, which says how much it matters.
    """

    size: float


@dataclass(frozen=True)
class CompiledVariance:
    """`k(x, x) - k(x)' K̃⁻¹ k(x)`: the least squared error of predicting `f(x)` by `a·y`.

    Attributes:
        dim: `d`.
        components: The additive kernels that vary with the free columns.
        constant: `rows x N`: the share of `k(x)` from those that do not.
        priors: `(components + 1) x rows` shares of `k(x, x)`, with that of `constant` last.
        rows: Each case's row.
        observations: What it is conditioned on.
        is_std: Whether its values are the standard deviation's. Formulas that need that
            take it whole, because it can be bounded better than any square root.
    """

    dim: int
    components: tuple[Covariances, ...]
    constant: Tensor
    priors: Tensor
    rows: Tensor
    observations: Observations
    is_std: bool = False

    slope = None

    @classmethod
    def of(
        cls,
        variance: Variance,
        points: Tensor,
        free_columns: Sequence[int],
        placement: Placement | None = None,
    ) -> CompiledVariance:
        """Restrict a variance, with the arguments of `restrict`."""
        cases = Cases.of(points, variance.switches, free_columns)
        count = len(variance.observations.noise)
        dim, positions = placement or Placement.on_columns(
            variance.components, free_columns
        )
        constant = points.new_zeros(len(cases.points), count)
        components, priors, rest = [], [], torch.zeros_like(constant[:, 0])
        for stated, position, prior in zip(
            variance.components, positions, variance.priors(cases.points), strict=True
        ):
            factors, weights, _ = restrict_component(stated, cases, position)
            if factors:
                size = float(prior.max())
                components.append(
                    Covariances(factors, weights.expand(-1, count), size, rows=cases.rows)
                )
                priors.append(prior)
            else:
                constant += weights
                rest += prior
        priors.append(rest)
        return cls(
            dim,
            tuple(components),
            constant,
            torch.stack(priors),
            cases.rows,
            variance.observations,
        )

    @cached_property
    def num_terms(self) -> int:
        """The cost of a value, in kernel values. A solve's products are far quicker."""
        count = self.constant.shape[1]
        return (
            count * sum(len(component.factors) for component in self.components)
            + count**2 // 64
            + count
        )

    @cached_property
    def precisions(self) -> Tensor:
        return precisions_of(self.components, self.dim, self.constant)

    @cached_property
    def largest(self) -> float:
        """Bounds the size of any kernel value, also between training points."""
        observations = self.observations
        on_data = (observations.gram.diagonal() - observations.noise).max()
        return float(self.priors.sum(0).max().maximum(on_data)) * ROUND_UP

    @cached_property
    def rounding(self) -> float:
        """Bounds the error of an entry of `K̃ W` or `W'K̃W`, for each unit of `Σ|W|`."""
        return self.largest * (
            4 * self.observations.error + gamma(2 * self.constant.shape[1] + 8)
        )

    @cached_property
    def least(self) -> float:
        """Bounds the variance from below, everywhere.

        Let `S = Σ|a|`, `P = Σ 1 / noise` and `L = largest`. A prediction's squared error is
        at least `max(sqrt(k) - S sqrt(L), 0)² + S² / P`, whose minimum is `k / (1 + L P)`.
        """
        precision = float(self.observations.noise.reciprocal().sum())
        exact = float(self.priors.sum(0).min()) / (1 + self.largest * precision)
        return max(0.0, exact / 2 - 4 * self.rounding)

    def magnitude(self, boxes: Boxes) -> float:
        return float(self.priors.sum(0).max()) * ROUND_UP

    def floors(self, roots: Boxes) -> tuple[float, float]:
        power = 0.5 if self.is_std else 1
        return self.least**power, -(self.magnitude(roots) ** power)

    def prior(self, case: Tensor) -> Tensor:
        return self.priors.sum(0)[self.rows[case]]

    def covariances(self, x: Tensor, case: Tensor, with_gradient: bool) -> Tensor:
        """Return `1 x n x N` values of `k(x)`, and perhaps their `d` derivatives."""
        total = x.new_zeros(1 + self.dim * with_gradient, len(x), self.constant.shape[1])
        total[0] = (
            self.constant if len(self.constant) == 1 else self.constant[self.rows[case]]
        )
        for component in self.components:
            terms, rates = component.weights_of(case), []
            for factor in component.factors:
                value, *slope = factor.profile.derivatives(
                    factor.sq_dist(factor.select(x), case), with_gradient
                )
                terms = terms * value
                rates += [s.div_(value).nan_to_num_(neginf=0.0) for s in slope]
            total[0] += terms
            for factor, rate in zip(component.factors, rates, strict=False):
                steps = (
                    factor.select(x).T.contiguous()[..., None] - factor.by_column[:, None]
                )
                steps *= (2 / factor.lengthscale**2)[:, None, None]
                if len(factor.columns) == self.dim:
                    total[1:].addcmul_(steps, rate.mul_(terms))
                else:
                    total[[1 + j for j in factor.columns]] += steps.mul_(rate.mul_(terms))
        return total

    def value(self, x: Tensor, case: Tensor) -> Tensor:
        step = max(64, _BLOCK_ENTRIES // self.constant.shape[1])
        if len(x) > step:
            return torch.cat(list(map(self.value, x.split(step), case.split(step))))
        covariances = self.covariances(x, case, False)[0]
        explained = (self.observations.solve(covariances) * covariances).sum(-1)
        return self._as_values(self.prior(case) - explained)

    def value_and_gradient(self, x: Tensor, case: Tensor) -> tuple[Tensor, Tensor]:
        covariances = self.covariances(x, case, True)
        weights = self.observations.solve(covariances[0])
        explained = (covariances * weights).sum(-1)
        value = self._as_values(self.prior(case) - explained[0])
        gradient = -2 * explained[1:]
        if self.is_std:
            gradient = gradient.div_(2 * value).nan_to_num_(0.0, 0.0, 0.0)
        return value, gradient.T

    def _as_values(self, variances: Tensor) -> Tensor:
        variances.clamp_(min=self.least)
        return variances.sqrt_() if self.is_std else variances

    def range_at(self, x: Tensor, case: Tensor) -> tuple[Tensor, Tensor]:
        """Bound the values at `n x d` points from both sides.

        Any weights `a` predict with the squared error `k(x, x) - 2 a·k + a'K̃a`. That is
        above the variance by `r'K̃⁻¹r`, for the residual `r = K̃a - k`.
        """
        covariances = self.covariances(x, case, False)[0]
        weights, residuals, sizes, missed = self.regress(covariances)
        error = self.prior(case) + (weights * (residuals - covariances)).sum(-1)
        margin = self.rounding * (1 + sizes).square()
        return self._as_values(error - margin - missed.square()), self._as_values(
            error + margin
        )

    def regress(
        self, covariances: Tensor, levers: Tensor | float = 1.0
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Solve for `... x n x N` covariances of sizes at most `levers * largest`.

        Returns:
            The weights; the residuals `r`; the `... x n` sums of the weights' sizes, with
            the noise counted in; and bounds on `sqrt(r'K̃⁻¹r)`, which is at most the norm
            of `r` over the square roots of `Observations.least`.
        """
        observations = self.observations
        weights = observations.solve_quickly(covariances)
        residuals = times(weights, observations.gram).sub_(covariances)
        sizes = weights.abs() @ (1 + observations.noise / self.largest)
        missed = (residuals.square() @ (1 / observations.least)).sqrt_()
        missed.add_(levers + sizes, alpha=self.rounding * self.precision)
        return weights, residuals, sizes, missed.mul_(ROUND_UP)

    @cached_property
    def precision(self) -> float:
        """Bounds `sqrt(r'K̃⁻¹r)` for any `r` whose entries are at most 1 in size."""
        return float((1 / self.observations.least).sum().sqrt())
