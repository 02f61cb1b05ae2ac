"""A sum of cosines, in the form that the search evaluates and bounds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from botorch_palm._formula.rule import FUNCTION_ERROR
from botorch_palm._rounding import ROUND_UP, gamma


@dataclass(frozen=True)
class CompiledWaves:
    """`sum_i amplitudes_i cos(frequencies_i · z + phases_i)`, with `M x k` frequencies."""

    amplitudes: Tensor
    frequencies: Tensor
    phases: Tensor

    @property
    def num_terms(self) -> int:
        return len(self.amplitudes)

    @cached_property
    def size(self) -> float:
        """Bounds the absolute value."""
        return float(self.amplitudes.abs().sum()) * ROUND_UP

    @cached_property
    def steepness(self) -> Tensor:
        """Bounds the size of each of the `k` derivatives."""
        return self.amplitudes.abs() @ self.frequencies.abs() * ROUND_UP

    def negated(self) -> CompiledWaves:
        return replace(self, amplitudes=-self.amplitudes)

    def angles(self, z: Tensor) -> Tensor:
        return self.phases.addmm(z, self.frequencies.T)

    def noise(self, z: Tensor) -> Tensor:
        """Bound the rounding of the value, or of the same sum of sines, at `n x k` points.

        An angle takes `k + 1` operations, and its error passes through a slope of at most
        1. The function itself and the sum of `M` terms follow.
        """
        angles = z.abs() @ self.steepness + self.size * float(self.phases.abs().max())
        own = (FUNCTION_ERROR + gamma(self.num_terms + 2)) * self.size
        return gamma(z.shape[-1] + 4) * angles + own

    def value(self, z: Tensor, case: Tensor) -> Tensor:
        return self.angles(z).cos_() @ self.amplitudes

    def value_and_gradient(self, z: Tensor, case: Tensor) -> tuple[Tensor, Tensor]:
        angles = self.angles(z)
        slopes = angles.sin().mul_(-self.amplitudes)
        return angles.cos_() @ self.amplitudes, slopes @ self.frequencies
