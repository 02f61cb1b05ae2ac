"""Features: formulas of the user's columns, which a kernel reads in their place."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from botorch_palm._formula.node import Node, column, sources
from botorch_palm._formula.vector import VectorFormula
from botorch_palm._problem.warping import Warping


@dataclass(frozen=True)
class Features:
    """`k` nodes whose leaves are raw columns."""

    nodes: tuple[Node, ...]
    device: torch.device

    @cached_property
    def columns(self) -> list[int]:
        return sorted(sources(*self.nodes))

    @property
    def warpings(self) -> tuple[tuple[int, Warping], ...]:
        """They see each of their columns as it is."""
        return tuple((index, Warping()) for index in self.columns)

    @cached_property
    def _formula(self) -> VectorFormula:
        return VectorFormula(self.nodes, [*map(column, self.columns)], self.device)

    def __call__(self, x: Tensor) -> Tensor:
        """Return the `n x k` values at `n x d` float64 points."""
        return self._formula.outputs(self._formula.values(x.T[self.columns])).T

    def doubt(self, x: Tensor, slack: float) -> Tensor:
        """Return how far this relative error in each step moves them, short of a jump."""
        inputs = x.T[self.columns]
        low, high, _ = self._formula.outputs(
            self._formula.enclose(inputs, inputs, slack, inputs)
        )
        return (high - low).T / 2


@dataclass(frozen=True)
class Waves:
    """`sum_i amplitudes_i cos(frequencies_i · features(x) + phases_i)`: a prior's sample.

    Attributes:
        amplitudes: `M`.
        frequencies: `M x k`.
        phases: `M`.
        features: The `k` inputs.
    """

    amplitudes: Tensor
    frequencies: Tensor
    phases: Tensor
    features: Features

    def __call__(self, x: Tensor) -> Tensor:
        angles = self.phases.addmm(self.features(x), self.frequencies.T)
        return angles.cos_() @ self.amplitudes

    def rescaled(self, multiplier: float) -> Waves:
        return replace(self, amplitudes=self.amplitudes * multiplier)
