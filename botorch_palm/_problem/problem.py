"""What the search solves: a float64 minimisation, in units of about the outcome's scale."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_palm._problem.composite import Composite, Leaf
from botorch_palm._problem.domain import Domain
from botorch_palm._problem.function import Function
from botorch_palm._problem.variance import Variance

Quantity = Function | Composite


@dataclass(frozen=True)
class Problem:
    """Minimise `objective` on `domain`, where every constraint is at most zero.

    A point at which any of them is not a number is not feasible.

    Attributes:
        equalities: Pairs of constraints that hold one formula from both sides.
        floor: No feasible point has a lower objective. It may be `-inf`.
        ceiling: A finite number above every value that the objective can be given.
    """

    objective: Quantity
    inequalities: tuple[Quantity, ...]
    equalities: tuple[tuple[Quantity, Quantity], ...]
    domain: Domain
    floor: float
    ceiling: float

    @cached_property
    def constraints(self) -> tuple[Quantity, ...]:
        return *self.inequalities, *(side for pair in self.equalities for side in pair)

    @cached_property
    def composites(self) -> list[Composite]:
        return [q for q in (self.objective, *self.constraints) if isinstance(q, Composite)]

    @cached_property
    def functions(self) -> tuple[Leaf, ...]:
        """Each function once, whether it stands alone or in formulas."""
        found: dict[int, Leaf] = {}
        for quantity in (self.objective, *self.constraints):
            leaves = quantity.leaves if isinstance(quantity, Composite) else [quantity]
            found |= {id(leaf): leaf for leaf in leaves}
        return tuple(found.values())

    @property
    def dim(self) -> int:
        return self.domain.roots.lower.shape[1]

    @property
    def is_constrained(self) -> bool:
        return bool(self.constraints) or self.domain.is_constrained

    @cached_property
    def has_variance(self) -> bool:
        return any(isinstance(function, Variance) for function in self.functions)

    @cached_property
    def work(self) -> int:
        """The rough number of operations in one evaluation. It sizes batches."""
        terms = sum(f.num_terms + 8 for f in self.functions)
        return (terms + sum(len(c.formula) for c in self.composites) + 1) * (self.dim + 8)

    @cached_property
    def resolution(self) -> Tensor:
        """How finely each column matters: about one over its lengthscale."""
        roots = self.domain.roots
        total = torch.zeros_like(roots.lower[0])
        for function in self.functions:
            sizes = total.new_tensor([part.size for part in function.parts])
            total += sizes / sizes.sum() @ function.precisions
        # Other columns have no lengthscale, but may need branching: so many to a span.
        linear = self.domain.discrete.clone() if self.is_constrained else total < 0
        if self.domain.linear is not None:
            linear |= self.domain.linear.matrix.any(0)
        for cardinality in self.domain.cardinalities:
            linear |= cardinality.members
        for function in self.functions:
            if function.slope is not None:
                linear |= function.slope != 0
        per_span = linear.to(total) * 0.1
        for composite in self.composites:
            per_span[composite.columns] = 1
        span = (roots.upper.amax(0) - roots.lower.amin(0)).clamp(1e-150, 1e150)
        return torch.maximum(total.sqrt(), per_span / span)

    def violation(self, x: Tensor, case: Tensor) -> Tensor:
        """Return how far each point is from feasible: exactly zero if it is feasible."""
        total = self.domain.violation(x)
        for constraint in self.constraints:
            total += constraint.value(x, case).clamp_(min=0).nan_to_num_(1e300)
        linear = self.domain.linear
        if linear is not None:
            steepness = (linear.matrix / self.resolution.clamp(min=1e-150)).norm(dim=-1)
            total += (linear.violation(x) / steepness.clamp(min=1e-300)).sum(-1)
        return total
