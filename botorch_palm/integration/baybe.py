"""The best points of a BayBE campaign."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from botorch.exceptions import UnsupportedError

from botorch_palm.integration._allow_list import (
    AllowList,
    needs_extra,
    refusal,
)
from botorch_palm.integration._fixed import Interval, read_fixed
from botorch_palm.integration._recommendation import Recommendation
from botorch_palm.integration._recommendations import Recommendations
from botorch_palm.integration._study import Study, random_state_kept
from botorch_palm.integration._translation import Translation

with needs_extra("baybe"):
    from baybe import Campaign, constraints, objectives, parameters, transformations
    from baybe.constraints.base import ContinuousConstraint
    from baybe.objectives.base import Objective
    from baybe.parameters.base import ContinuousParameter
    from baybe.targets import NumericalTarget
    from baybe.targets.base import Target

    from botorch_palm.integration._baybe.statement import (
        candidates,
        plain_targets,
        statement,
    )
    from botorch_palm.integration._baybe.surrogate import fitted_recommender

__all__ = ["alternatives", "best_point", "pareto_front"]

# Discrete parameters and constraints need no list, since they are read from BayBE's table
# of candidates. Nor do transformations, which are traced.
_OBJECTIVES = AllowList(
    Objective,
    [
        objectives.SingleTargetObjective,
        objectives.DesirabilityObjective,
        objectives.ParetoObjective,
    ],
    advice="Use a single target, a desirability or a ParetoObjective.",
)
_TARGETS = AllowList(
    Target, [NumericalTarget], ["BinaryTarget", "LegacyTarget"], "Use a NumericalTarget."
)
_PARAMETERS = AllowList(
    ContinuousParameter,
    [parameters.NumericalContinuousParameter],
    ["_FixedNumericalContinuousParameter"],
    "Use a NumericalContinuousParameter.",
)
_CONSTRAINTS = AllowList(
    ContinuousConstraint,
    [constraints.ContinuousLinearConstraint, constraints.ContinuousCardinalityConstraint],
    advice="Use linear and cardinality constraints.",
)


def best_point(
    campaign: Campaign, *, fixed_parameters: Mapping[str, Any] | None = None, **options: Any
) -> Recommendation:
    """Return the proved best point of the campaign's surrogate, given all its measurements.

    Args:
        campaign: Its measurements, its recommenders and their models stay as they are.
        fixed_parameters: `{name: value}` for the parameters that are not to be chosen.
        options: Limits, tolerances, `progress` and `risk_aversion`, as for
            `optimize_posterior_mean_global`.
    """
    return _translate(campaign, fixed_parameters).best_point(options)


def alternatives(
    campaign: Campaign,
    *,
    within: float,
    fixed_parameters: Mapping[str, Any] | None = None,
    **options: Any,
) -> Recommendations:
    """Return ranges that are proved to hold every point at most `within` short of the best.

    The other arguments are those of `best_point`, and `resolution` as for
    `near_optimal_regions`.
    """
    study = _translate(campaign, fixed_parameters, wants_ranges=True)
    return study.alternatives({**options, "within": within})


def pareto_front(
    campaign: Campaign, *, fixed_parameters: Mapping[str, Any] | None = None, **options: Any
) -> Recommendations:
    """Return the proved Pareto front of a campaign with a `ParetoObjective`.

    Only points that beat an explicit `reference_point` are wanted. The arguments are those
    of `best_point`, and `atol` and `ref_point` may be `{objective name: value}`.
    """
    return _translate(campaign, fixed_parameters).pareto_front(options)


@random_state_kept()
def _translate(
    campaign: Campaign, fixed_parameters: Any, wants_ranges: bool = False
) -> Study:
    if not isinstance(campaign, Campaign):
        raise TypeError(f"Expected a BayBE Campaign, not {type(campaign).__name__}.")
    space, objective = campaign.searchspace, campaign.objective
    if objective is None or campaign.measurements.empty:
        raise ValueError("The campaign needs an objective and some measurements.")
    if space.discrete.empty_encoding and not space.discrete.is_empty:
        raise UnsupportedError(
            "With empty_encoding, no model sees the discrete parameters. Leave it out."
        )
    for parameter in space.continuous.parameters:
        _PARAMETERS.check(parameter, f"The parameter {parameter.name!r}")
    fixed = read_fixed(
        fixed_parameters,
        {
            p.name: p.active_values if p.is_discrete else [Interval(*p.bounds.to_tuple())]
            for p in space.parameters
        },
    )

    translation = Translation(space.comp_rep_columns)
    _add_objectives(translation, objective)
    _add_continuous(translation, space.continuous, fixed)
    if not space.discrete.is_empty:
        numbers = [p.name for p in space.discrete.parameters if p.is_numerical]
        codes = candidates(campaign, fixed)[1]
        _add_discrete(translation, codes, numbers if wants_ranges else [])
    recommender = fitted_recommender(campaign)
    return Study(
        recommender._surrogate_model.to_botorch(),
        translation,
        statement(campaign, recommender, fixed),
        "Combine the targets in a DesirabilityObjective.",
    )


def _add_objectives(translation: Translation, objective: Any) -> None:
    _OBJECTIVES.check(objective, "The objective")
    for target in objective.targets:
        _TARGETS.check(target, f"The target {target.name!r}")
    powers = {
        id(step): _UncheckedPower(step.exponent)
        for target in objective.targets
        for step in _steps(target.transformation)
        if type(step) is transformations.PowerTransformation
    }
    modeled, plain = objective._modeled_quantity_names, plain_targets(objective)
    for index, name in enumerate(objective.output_names):
        if name in plain:
            weights = [float(name == other) for other in modeled]
            translation.weigh(weights, 0.0, not plain[name].minimize)
            continue
        function = copy.deepcopy(objective, dict(powers)).to_botorch()
        translation.optimize(
            partial(_output, function, index if objective.is_multi_output else None),
            len(modeled),
            f"The {type(objective).__name__} on {[t.name for t in objective.targets]}",
        )


def _output(function: Any, index: int | None, Y: Any, X: Any) -> Any:
    return function(Y) if index is None else function(Y)[..., index]


class _UncheckedPower(transformations.PowerTransformation):  # type: ignore[misc]
    """BayBE's own power tests its argument's sign with an `if`, which cannot be traced."""

    def __call__(self, x: Any, /) -> Any:
        return x.pow(self.exponent)


def _steps(transformation: Any) -> Iterator[Any]:
    yield transformation
    for inner in getattr(transformation, "transformations", ()):
        yield from _steps(inner)


def _add_discrete(translation: Translation, codes: Any, numbers: list[str]) -> None:
    """Add the table of candidates, each of whose rows would be a region of its own.

    So each of `numbers` that takes all its values with all the other rows gets levels.
    """
    for name in filter(codes.__contains__, numbers):
        levels, codes = codes[name].unique(), codes.drop_duplicates()
        rest = codes.drop(columns=name).drop_duplicates()
        if len(codes) == len(levels) * (len(rest) if rest.size else 1) > 0:
            translation.levels(name, levels)
            codes = rest
    if len(codes.columns) or len(codes) == 0:
        translation.table(list(codes.columns), codes)


def _add_continuous(translation: Translation, space: Any, fixed: Mapping[str, Any]) -> None:
    bounds = {parameter.name: parameter.bounds for parameter in space.parameters}
    for name, ends in bounds.items():
        translation.interval(name, fixed.get(name, ends.lower), fixed.get(name, ends.upper))
    for rule in (
        *space.constraints_lin_eq,
        *space.constraints_lin_ineq,
        *space.constraints_nonlin,
    ):
        what = f"The constraint on {list(rule.parameters)}"
        _CONSTRAINTS.check(rule, what)
        if type(rule) is constraints.ContinuousCardinalityConstraint:
            _add_cardinality(translation, rule, bounds, what)
        elif rule.is_interpoint:
            raise refusal(
                what,
                rule,
                "It is interpoint: it limits a batch's total, which does not say what one "
                "point may be. Leave it out, or state a limit for each point.",
            )
        else:
            terms = zip(rule.parameters, rule.coefficients, strict=True)
            translation.linear(terms, rule.operator, rule.rhs)


def _add_cardinality(
    translation: Translation, rule: Any, bounds: Mapping[str, Any], what: str
) -> None:
    sizes = {
        name: {*map(abs, rule.get_absolute_thresholds(bounds[name]).to_tuple())} - {0}
        for name in rule.parameters
    }
    if rule.min_cardinality and any(len(size) > 1 for size in sizes.values()):
        raise refusal(
            what, rule, "With min_cardinality, bounds must end at zero or be symmetric."
        )
    thresholds = {name: max(size) for name, size in sizes.items()}
    translation.few(thresholds, rule.min_cardinality, rule.max_cardinality)
