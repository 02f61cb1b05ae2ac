"""A posterior variance in the user's units, before a search space is chosen."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_palm._problem.features import Features
from botorch_palm._problem.mean import Component, Switch
from botorch_palm._problem.warping import Warping
from botorch_palm._rounding import gamma

# With less noise than this share of the prior, an inverse leaves too large a residual.
_LEAST_NOISE = 1e-6


@dataclass(frozen=True)
class Observations:
    """The `N` noisy values on which a GP is conditioned.

    Attributes:
        gram: `K̃`, the kernel's `N x N` matrix plus the noise, as it was computed.
        cholesky: Its lower factor. No bound depends on its accuracy.
        noise: `N` variances.
        least: `N` positive numbers, whose diagonal matrix lies below `K̃`.
        error: Bounds the rounding of any kernel value, over the largest prior variance.
    """

    gram: Tensor
    cholesky: Tensor
    noise: Tensor
    least: Tensor
    error: float

    @classmethod
    def of(
        cls, gram: Tensor, factor: Tensor, components: Sequence[Component], inputs: int
    ) -> Observations | None:
        """Add the noise to a kernel matrix, unless that leaves it singular within rounding.

        Args:
            gram: The kernel's values, computed in the model's own `inputs` coordinates.
            factor: The model's Cholesky factor, which alone records any jitter.
            components: The same kernel in the user's units.
            inputs: How many inputs it has.
        """
        error = 0.0
        for component in components:
            # The centres were rounded on their way to the user's units.
            shifts = [
                (f.centers.abs().amax(0) / f.lengthscale).norm() for f in component.factors
            ]
            count = len(component.all_switches) + len(component.factors)
            error += gamma(count * (inputs + 24) + 1) + gamma(2) * float(sum(shifts))
        largest = float(gram.diagonal().max())
        noise = least = (factor.square().sum(-1) - gram.diagonal()).clamp_(min=0)
        gram = gram + noise.diag()
        if noise.min() < 1e-12 * largest:
            margin = len(noise) * (largest + noise.max()) * (gamma(16 * len(noise)) + error)
            least = (noise + (torch.linalg.eigvalsh(gram)[0] - margin).clamp(min=0)) / 2
        cholesky, failed = torch.linalg.cholesky_ex(gram)
        return (
            None
            if failed or not least.min() > 0
            else cls(gram, cholesky, noise, least, error)
        )

    def solve(self, rows: Tensor) -> Tensor:
        """Return `rows @ K̃⁻¹`, for `... x N` rows."""
        flat = rows.reshape(-1, len(self.noise))
        half = torch.linalg.solve_triangular(self.cholesky.mT, flat, upper=True, left=False)
        whole = torch.linalg.solve_triangular(self.cholesky, half, upper=False, left=False)
        return whole.reshape(rows.shape)

    def solve_quickly(self, rows: Tensor) -> Tensor:
        """Multiply by the inverse, which takes a third of the time, if it is accurate."""
        return self.solve(rows) if self._inverse is None else times(rows, self._inverse)

    @cached_property
    def _inverse(self) -> Tensor | None:
        is_accurate = self.least.min() >= _LEAST_NOISE * self.gram.diagonal().max()
        return torch.cholesky_inverse(self.cholesky).contiguous() if is_accurate else None


def times(rows: Tensor, matrix: Tensor) -> Tensor:
    """Return `rows @ matrix`. A stack is quicker in layers, and with whole SIMD vectors."""
    if rows.dim() < 3:
        return rows @ matrix
    padded = pad(matrix, (0, -len(matrix) % 8))
    return torch.bmm(rows, padded.expand(len(rows), -1, -1))[..., : len(matrix)]


def covariances_of(components: Sequence[Component], x: Tensor, count: int) -> Tensor:
    """Add up the kernels between `n x d` points and the `count` centres, as `n x count`."""
    # A constant kernel has just one value.
    return torch.stack([c.summands(x).expand(len(x), count) for c in components]).sum(0)


@dataclass(frozen=True)
class Variance:
    """`k(x, x) - k(x)' K̃⁻¹ k(x)`, where the components' terms add up to `k(x)`.

    Attributes:
        components: The kernel. Each component's weights are its outputscale.
        observations: What it is conditioned on.
        varying_priors: Stands for `priors`, unless those are just the outputscales.
    """

    components: tuple[Component, ...]
    observations: Observations
    varying_priors: Callable[[Tensor], Tensor] | None = None

    def priors(self, x: Tensor) -> Tensor:
        """Return each component's `k(x, x)` at `n x d` points, as `components x n`."""
        if self.varying_priors is not None:
            return self.varying_priors(x)
        return torch.stack([component.weights[:1] for component in self.components]).expand(
            -1, len(x)
        )

    def __call__(self, x: Tensor) -> Tensor:
        covariances = self.covariances(x)
        explained = (self.observations.solve(covariances) * covariances).sum(-1)
        return (self.priors(x).sum(0) - explained).clamp_(min=0)

    def covariances(self, x: Tensor) -> Tensor:
        """Return the `n x N` values of `k(x)`."""
        return covariances_of(self.components, x, len(self.observations.noise))

    @property
    def switches(self) -> list[Switch]:
        return [
            switch for component in self.components for switch in component.all_switches
        ]

    @property
    def features(self) -> list[Features]:
        return [own.features for own in self.components if own.features is not None]

    @property
    def warpings(self) -> set[tuple[int, Warping]]:
        return {pair for component in self.components for pair in component.warpings}
