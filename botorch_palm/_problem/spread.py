"""A posterior variance in the user's units, before a search space is chosen."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_palm._problem.mean import Switch, Term
from botorch_palm._problem.warping import Warping


@dataclass(frozen=True)
class Observations:
    """The `N` noisy values on which a GP is conditioned.

    Attributes:
        gram: `K̃`, the kernel's `N x N` matrix plus the noise, as it was computed.
        cholesky: Its lower factor. No bound depends on its accuracy.
        noise: `N` positive variances.
        error: Bounds the rounding of any kernel value, over the largest prior variance.
    """

    gram: Tensor
    cholesky: Tensor
    noise: Tensor
    error: float

    def solve(self, rows: Tensor) -> Tensor:
        """Return `rows @ K̃⁻¹`, for `... x N` rows."""
        flat = rows.reshape(-1, len(self.noise))
        half = torch.linalg.solve_triangular(self.cholesky.mT, flat, upper=True, left=False)
        whole = torch.linalg.solve_triangular(self.cholesky, half, upper=False, left=False)
        return whole.reshape(rows.shape)


@dataclass(frozen=True)
class Spread:
    """`k(x, x) - k(x)' K̃⁻¹ k(x)`, where the terms' summands add up to `k(x)`.

    Attributes:
        terms: The kernel. Each term's weights are its outputscale.
        priors: From `n x d` points to each term's `k(x, x)`, as `terms x n`.
        observations: What it is conditioned on.
    """

    terms: tuple[Term, ...]
    priors: Callable[[Tensor], Tensor]
    observations: Observations

    def __call__(self, x: Tensor) -> Tensor:
        covariances = self.covariances(x)
        explained = (self.observations.solve(covariances) * covariances).sum(-1)
        return (self.priors(x).sum(0) - explained).clamp_(min=0)

    def covariances(self, x: Tensor) -> Tensor:
        """Return the `n x N` values of `k(x)`."""
        return torch.stack([term.summands(x) for term in self.terms]).sum(0)

    @property
    def switches(self) -> list[Switch]:
        return [switch for term in self.terms for switch in term.all_switches]

    @property
    def warpings(self) -> set[tuple[int, Warping]]:
        return {pair for term in self.terms for pair in term.warpings}
