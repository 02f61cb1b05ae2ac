"""What the search solves: a float64 minimisation, in units of about the outcome's scale."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_palm._compiled.expression import CompiledExpression, Leaf, variance_in
from botorch_palm._compiled.front import CompiledFront
from botorch_palm._compiled.mean import CompiledMean
from botorch_palm._compiled.space import CompiledSpace

Quantity = CompiledMean | CompiledExpression


@dataclass(frozen=True)
class CompiledProblem:
    """Minimise `objective` on `space`, where every constraint is at most zero.

    A point at which any of them is not a number is not feasible.

    Attributes:
        equalities: Pairs of constraints that hold one formula from both sides.
        floor: No feasible point has a lower objective. It may be `-inf`.
        ceiling: A finite number above every value that the objective can be given.
        least_resolution: The least `resolution` of a column, times its range.
    """

    objective: Quantity | CompiledFront
    inequalities: tuple[Quantity, ...]
    equalities: tuple[tuple[Quantity, Quantity], ...]
    space: CompiledSpace
    floor: float
    ceiling: float
    least_resolution: float = 0.0

    @property
    def objectives(self) -> tuple[Quantity, ...]:
        objective = self.objective
        return (
            objective.objectives if isinstance(objective, CompiledFront) else (objective,)
        )

    @cached_property
    def constraints(self) -> tuple[Quantity, ...]:
        return *self.inequalities, *(side for pair in self.equalities for side in pair)

    @cached_property
    def expressions(self) -> list[CompiledExpression]:
        joint = self.objective.joint if isinstance(self.objective, CompiledFront) else None
        quantities = *self.objectives, *self.constraints, joint
        return [q for q in quantities if isinstance(q, CompiledExpression)]

    @cached_property
    def leaves(self) -> tuple[Leaf, ...]:
        """Each function once, whether it stands alone or in formulas."""
        found: dict[int, Leaf] = {}
        for quantity in (*self.objectives, *self.constraints, *self.expressions):
            leaves = (
                quantity.leaves if isinstance(quantity, CompiledExpression) else [quantity]
            )
            found |= {id(leaf): leaf for leaf in leaves}
        return tuple(found.values())

    @property
    def dim(self) -> int:
        return self.space.roots.lower.shape[1]

    @property
    def is_constrained(self) -> bool:
        return bool(self.constraints) or self.space.is_constrained

    @cached_property
    def has_variance(self) -> bool:
        return any(variance_in(leaf) is not None for leaf in self.leaves)

    @cached_property
    def work(self) -> int:
        """The rough number of operations in one evaluation. It sizes batches."""
        terms = sum(f.num_terms + 8 for f in self.leaves) + len(self.space.linear or ())
        return (terms + sum(len(c.formula) for c in self.expressions) + 1) * (self.dim + 8)

    @cached_property
    def resolution(self) -> Tensor:
        """How finely each column matters: about one over its lengthscale."""
        roots = self.space.roots
        total = torch.zeros_like(roots.lower[0])
        for leaf in self.leaves:
            sizes = total.new_tensor([component.size for component in leaf.components])
            total += sizes / sizes.sum() @ leaf.precisions
        # Other columns have no lengthscale, but may need branching: so many to a span.
        linear = self.space.discrete.clone() if self.is_constrained else total < 0
        if self.space.linear is not None:
            linear |= self.space.linear.matrix.any(0)
        for cardinality in self.space.cardinalities:
            linear |= cardinality.members
        for leaf in self.leaves:
            if leaf.slope is not None:
                linear |= leaf.slope != 0
        per_span = linear.to(total) * 0.1
        for expression in self.expressions:
            per_span[expression.columns] = 1
        span = roots.span.clamp(1e-150, 1e150)
        return torch.maximum(
            total.sqrt(), per_span.clamp_(min=self.least_resolution) / span
        )

    def violation(self, x: Tensor, case: Tensor) -> Tensor:
        """Return how far each point is from feasible: exactly zero if it is feasible."""
        total = self.space.violation(x)
        for constraint in self.constraints:
            total += constraint.value(x, case).clamp_(min=0).nan_to_num_(1e300)
        linear = self.space.linear
        if linear is not None:
            steepness = (linear.matrix / self.resolution.clamp(min=1e-150)).norm(dim=-1)
            total += linear.violation(x).div_(steepness.clamp(min=1e-300)).sum(-1)
        return total
