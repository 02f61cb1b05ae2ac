"""What the search solves: a float64 minimisation, in units of about the outcome's scale."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_palm._problem.domain import Domain
from botorch_palm._problem.function import Function


@dataclass(frozen=True)
class Problem:
    """Minimise `objective` on `domain`, where every constraint is at most zero."""

    objective: Function
    constraints: tuple[Function, ...]
    domain: Domain

    @property
    def functions(self) -> tuple[Function, ...]:
        return self.objective, *self.constraints

    @property
    def dim(self) -> int:
        return self.objective.dim

    @property
    def is_constrained(self) -> bool:
        return bool(self.constraints) or self.domain.linear is not None

    @cached_property
    def work(self) -> int:
        """The rough number of operations in one evaluation. It sizes batches."""
        return sum(f.num_terms + 8 for f in self.functions) * (self.dim + 8)

    @cached_property
    def ceiling(self) -> float:
        """A number above all the objective's values, and whose negative is below."""
        return self.objective.magnitude(self.domain.roots) + 1

    @cached_property
    def resolution(self) -> Tensor:
        """How finely each column matters: about one over its lengthscale."""
        roots = self.domain.roots
        total = torch.zeros_like(roots.lower[0])
        for function in self.functions:
            sizes = total.new_tensor([part.size for part in function.parts])
            total += sizes / sizes.sum() @ function.precisions
        # Columns that act only linearly have no lengthscale, but may need branching.
        linear = self.domain.discrete.clone() if self.is_constrained else total < 0
        if self.domain.linear is not None:
            linear |= self.domain.linear.matrix.any(0)
        for function in self.functions:
            if function.slope is not None:
                linear |= function.slope != 0
        span = (roots.upper.amax(0) - roots.lower.amin(0)).clamp(1e-150, 1e150)
        return torch.maximum(total.sqrt(), linear * 0.1 / span)

    def violation(self, x: Tensor, case: Tensor) -> Tensor:
        """Return how far each point is from feasible: exactly zero if it is feasible."""
        total = torch.zeros_like(x[:, 0])
        for function in self.constraints:
            total += function.value(x, case).clamp_(min=0)
        linear = self.domain.linear
        if linear is not None:
            steepness = (linear.matrix / self.resolution.clamp(min=1e-150)).norm(dim=-1)
            total += (linear.violation(x) / steepness).sum(-1)
        return total
