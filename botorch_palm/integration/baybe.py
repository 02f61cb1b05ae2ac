"""The best point of a BayBE campaign."""

from __future__ import annotations

from typing import Any

import torch

from botorch_palm.integration._recommendation import Recommendation
from botorch_palm.integration._translation import (
    Translation,
    needs_extra,
    refusal,
    several_objectives,
)

with needs_extra("baybe"):
    import pandas as pd
    from baybe import Campaign
    from baybe.campaign import _EXCLUDED
    from baybe.constraints import (
        ContinuousCardinalityConstraint,
        ContinuousLinearConstraint,
    )
    from baybe.constraints.utils import is_cardinality_fulfilled
    from baybe.objectives import DesirabilityObjective, SingleTargetObjective
    from baybe.parameters import NumericalContinuousParameter
    from baybe.surrogates import GaussianProcessSurrogate
    from baybe.targets import NumericalTarget
    from baybe.transformations import IdentityTransformation

__all__ = ["best_point"]


def best_point(campaign: Campaign, **options: Any) -> Recommendation:
    """Return the proved best point of the campaign's surrogate, given all its measurements.

    Args:
        campaign: Its measurements and its record of recommendations stay as they are.
        options: Limits, tolerances, `progress` and `risk_aversion`, as for
            `optimize_posterior_mean_global`.
    """
    if not isinstance(campaign, Campaign):
        raise TypeError(f"Expected a BayBE Campaign, not {type(campaign).__name__}.")
    space, objective = campaign.searchspace, campaign.objective
    if objective is None or campaign.measurements.empty:
        raise ValueError("The campaign needs an objective and some measurements.")
    problem = Translation(space.comp_rep_columns, options)
    _add_objective(problem, objective)
    _add_continuous(problem, space.continuous)
    # The table has the discrete constraints applied, whatever their type.
    labels, codes = space.discrete.get_candidates()
    if not space.discrete.is_empty:
        is_open = ~campaign._searchspace_metadata[_EXCLUDED].astype(bool).to_numpy()
        labels, codes = labels[is_open], codes[is_open]
        problem.table(list(codes.columns), codes)

    with torch.random.fork_rng():
        surrogate = campaign.get_surrogate()
    for part in getattr(surrogate, "_surrogates_flat", [surrogate]):
        if not isinstance(part, GaussianProcessSurrogate):
            raise refusal("The surrogate", part, "Use a GaussianProcessSurrogate.")
    columns, result = problem.solve(surrogate.to_botorch())

    point = {name: columns[name] for name in space.continuous.parameter_names}
    if not space.discrete.is_empty:
        row = (codes - pd.Series(columns)[codes.columns]).abs().sum(axis=1).argmin()
        point = {name: labels[name].iloc[row] for name in labels.columns} | point
    frame = pd.DataFrame([point])
    stats = surrogate.posterior_stats(frame, ["mean"])
    means = {
        name: stats[f"{name}_mean"].item() for name in objective._modeled_quantity_names
    }
    return problem.recommendation(result, point, means, _is_feasible(space, frame))


def _add_objective(problem: Translation, objective: Any) -> None:
    if objective.is_multi_output:
        raise several_objectives("Combine the targets in a DesirabilityObjective.")
    if type(objective) not in (SingleTargetObjective, DesirabilityObjective):
        raise refusal("The objective", objective, "Use a single target or a desirability.")
    for target in objective.targets:
        if type(target) is not NumericalTarget:
            raise refusal(f"The target {target.name!r}", target, "Use a NumericalTarget.")
    if (
        type(objective) is SingleTargetObjective
        and type(target.transformation) is IdentityTransformation
    ):
        problem.weigh([1.0], 0.0, not target.minimize)
    else:
        outputs = len(objective._modeled_quantity_names)
        problem.maximize(objective.to_botorch(), outputs, f"The {type(objective).__name__}")


def _add_continuous(problem: Translation, space: Any) -> None:
    for parameter in space.parameters:
        if type(parameter) is not NumericalContinuousParameter:
            raise refusal(
                f"The parameter {parameter.name!r}",
                parameter,
                "Use a NumericalContinuousParameter.",
            )
        problem.interval(parameter.name, *parameter.bounds.to_tuple())
    bounds = {parameter.name: parameter.bounds for parameter in space.parameters}
    for constraint in (
        *space.constraints_lin_eq,
        *space.constraints_lin_ineq,
        *space.constraints_nonlin,
    ):
        name = f"The constraint on {list(constraint.parameters)}"
        if type(constraint) is ContinuousLinearConstraint:
            # In a batch of one point, an interpoint constraint says the same.
            terms = zip(constraint.parameters, constraint.coefficients, strict=True)
            problem.linear(terms, constraint.operator, constraint.rhs)
        elif type(constraint) is ContinuousCardinalityConstraint:
            zones = {
                p: constraint.get_absolute_thresholds(bounds[p])
                for p in constraint.parameters
            }
            sizes = {
                p: {abs(end) for end in zone.to_tuple()} - {0} for p, zone in zones.items()
            }
            if constraint.min_cardinality and any(len(size) > 1 for size in sizes.values()):
                raise refusal(
                    name,
                    constraint,
                    "With min_cardinality, bounds must end at zero or be symmetric.",
                )
            thresholds = {p: max(size) for p, size in sizes.items()}
            problem.few(thresholds, constraint.min_cardinality, constraint.max_cardinality)
        else:
            raise refusal(name, constraint, "Use linear and cardinality constraints.")


def _is_feasible(space: Any, frame: pd.DataFrame) -> bool:
    continuous = space.continuous
    x = torch.tensor(frame[list(space.continuous.parameter_names)].to_numpy(float))
    for constraint in (*continuous.constraints_lin_eq, *continuous.constraints_lin_ineq):
        ((indices, coefficients, rhs),) = constraint.to_botorch(
            continuous.parameters, batch_size=1, flatten=True
        )
        terms = x[0, indices] * coefficients
        excess, slack = float(terms.sum()) - rhs, 1e-6 * (1 + float(terms.abs().sum()))
        if excess < -slack or (constraint.is_eq and excess > slack):
            return False
    in_range = all(p.is_in_range(frame[p.name].item()) for p in space.parameters)
    return in_range and is_cardinality_fulfilled(frame, continuous)
