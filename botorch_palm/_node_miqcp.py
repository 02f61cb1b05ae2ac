"""One box's MIQCP, for users to inspect."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn import Module

from botorch_palm._arguments.linear import Constraint
from botorch_palm._arguments.objective import read_objective
from botorch_palm._arguments.problem import read_problem
from botorch_palm._driver.formulation import Formulation
from botorch_palm._kernel_sum import KernelSum
from botorch_palm._palm.settings import PalmMean
from botorch_palm._records import (
    ConstraintArguments,
    ObjectiveArguments,
    SpaceArguments,
)

if TYPE_CHECKING:
    import gurobipy


def build_node_miqcp(
    model: Module | KernelSum,
    bounds: Tensor | ArrayLike,
    *,
    maximize: bool = True,
    method: PalmMean | None = None,
    fixed_features: Mapping[int, float] | None = None,
    inequality_constraints: Sequence[Constraint] | None = None,
    equality_constraints: Sequence[Constraint] | None = None,
) -> gurobipy.Model:
    """Return the PALM-Mean relaxation of a posterior mean on one box, not yet solved.

    The objective is in the outcome's units and direction, so after `optimize()` its
    `ObjBound` bounds the mean on the box. Variable `s[j]` runs from -1 to 1 across the
    `j`-th column that is not fixed, and each `distance` variable from 0 to 1 across one
    important term's distances.

    Args:
        model: As for `optimize_posterior_mean_global`, like the arguments not listed.
        bounds: The `2 x d` box.
        method: Gives `rho`, `segments`, `threads` and `env`. Without an `env`, the Gurobi
            model gets a quiet one that lasts as long as it does.
    """
    from botorch_palm._palm.miqcp import NodeBuilder, start_environment

    settings = method or PalmMean()
    where = SpaceArguments(
        bounds=bounds,
        fixed_features=fixed_features,
        inequality_constraints=inequality_constraints,
        equality_constraints=equality_constraints,
    )
    read = partial(read_objective, ObjectiveArguments(maximize=maximize))
    problem, _ = read_problem(model, where, read, ConstraintArguments())
    with torch.no_grad():
        formulation = Formulation(problem)
        compiled, units = formulation.compiled, formulation.units
        env = settings.env or start_environment()
        builder = NodeBuilder(compiled, settings, env, formulation.scale, units)
        return builder.build(builder.relax(compiled.space.roots), units.unit, units.offset)
