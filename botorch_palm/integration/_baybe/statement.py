"""A BayBE campaign in BayBE's own terms."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from baybe.campaign import _EXCLUDED
from baybe.objectives import DesirabilityObjective
from baybe.parameters.utils import is_inactive
from baybe.transformations import IdentityTransformation
from scipy.spatial import KDTree

from botorch_palm.integration._fixed import plain
from botorch_palm.integration._statement import (
    Array,
    Mask,
    Objective,
    Statement,
    Table,
    spaced,
)

# The share of their size by which float32 rounds a constraint's terms.
_ROUNDING = 1e-6
# How many discrete rows the bound is tested on.
_MAX_ROWS = 32


def statement(campaign: Any, recommender: Any, fixed: Mapping[str, Any]) -> Statement:
    """State the campaign by its surrogate's `posterior_stats` and its search space."""
    space, (labels, codes) = campaign.searchspace, candidates(campaign, fixed)
    surrogate = recommender._surrogate_model
    categories = [p for p in space.discrete.parameters if not p.is_numerical]
    # Rows that the model cannot tell apart are equally good.
    rows = KDTree(codes.to_numpy(float), balanced_tree=False) if codes.size else None

    def decode(columns: Table) -> Table:
        table = pd.DataFrame(columns)
        numbers = {
            p.name: table[p.name].clip(*p.bounds.to_tuple())
            for p in space.continuous.parameters
        }
        if rows is None:
            return pd.DataFrame(numbers)
        nearest = rows.query(table[codes.columns].to_numpy())[1]
        return labels.iloc[nearest].reset_index(drop=True).assign(**numbers)

    def predict(statistic: str, parameters: Table) -> Table:
        table = surrogate.posterior_stats(parameters, [statistic]).astype(float)
        return table.rename(columns=lambda name: name.removesuffix(f"_{statistic}"))

    faces = [
        {p.name: end}
        for p in space.continuous.parameters
        if p.name not in fixed
        for end in p.bounds.to_tuple()
    ]
    some_rows = codes.iloc[spaced(range(len(codes)), _MAX_ROWS)]
    return Statement(
        decode,
        partial(predict, "mean"),
        partial(predict, "std"),
        partial(_allows, space.continuous, _ROUNDING),
        _objectives(campaign.objective, recommender.acquisition_function),
        surely_allows=partial(_allows, space.continuous, 0.0),
        fixed=fixed,
        moves=[*faces, *some_rows.to_dict("records")],
        categories=[p.name for p in categories],
        twins={key: x for p in categories for key, x in _twins(p, labels[p.name])},
    )


def candidates(campaign: Any, fixed: Mapping[str, Any]) -> tuple[Table, Table]:
    """Return the labels and the codes of the discrete rows that may be recommended.

    BayBE has applied the discrete constraints to its table, whatever their type.
    """
    labels, codes = campaign.searchspace.discrete.get_candidates()
    excluded = campaign._searchspace_metadata[_EXCLUDED].astype(bool)
    is_open = ~labels.index.isin(excluded.index[excluded])
    for name in fixed.keys() & {*labels.columns}:
        # In single precision, the table's numbers are not those that the user typed.
        (parameter,) = campaign.searchspace.get_parameters_by_name([name])
        own = [value for value in parameter.values if plain(value) == fixed[name]]
        is_open &= labels[name].isin(own).to_numpy()
    return labels[is_open], codes[is_open]


def plain_targets(objective: Any) -> dict[str, Any]:
    """Return by name the targets that are objectives, and only maximised or minimised."""
    targets = () if type(objective) is DesirabilityObjective else objective.targets
    return {t.name: t for t in targets if type(t.transformation) is IdentityTransformation}


def _twins(
    parameter: Any, labels: pd.Series
) -> Iterator[tuple[tuple[str, Any], list[Any]]]:
    """Decorrelating descriptors can leave several labels with the same ones."""
    labels = labels.drop_duplicates()
    groups: dict[tuple[float, ...], list[Any]] = {}
    for label, code in zip(labels, parameter.transform(labels).to_numpy(), strict=True):
        groups.setdefault(tuple(code), []).append(plain(label))
    for group in groups.values():
        yield from (((parameter.name, label), group) for label in group)


def _objectives(objective: Any, acquisition: Any) -> list[Objective]:
    """Return each objective, with its coordinate of an explicit reference point."""
    stated = [_objective(objective, name) for name in objective.output_names]
    point = getattr(acquisition, "reference_point", None)
    if not (objective.is_multi_output and isinstance(point, tuple)):
        return stated
    if len(point) != len(stated):
        raise ValueError(
            f"The reference_point {point} needs one number for each of the targets "
            f"{list(objective.output_names)}."
        )
    # BayBE negates what it minimises, and its reference point is in those terms.
    return [
        replace(own, threshold=x if own.maximize else -x)
        for own, x in zip(stated, point, strict=True)
    ]


def _objective(objective: Any, name: str) -> Objective:
    if (target := plain_targets(objective).get(name)) is not None:
        return Objective(name, not target.minimize, {name: 1.0})
    if getattr(objective, "as_pre_transformation", False):
        return Objective(name, True, {name: 1.0})
    return Objective(name, True, lambda _, means: _transformed(objective, name, means))


def _transformed(objective: Any, name: str, means: Table) -> Array:
    """BayBE raises for a whole table if one row has a root of a negative number."""
    table = pd.DataFrame(means)
    try:
        return objective.transform(table, allow_extra=True)[name].to_numpy(float)
    except RuntimeError:
        if len(table) == 1:
            return np.full(1, np.nan)
    halves = table[: len(table) // 2], table[len(table) // 2 :]
    return np.concatenate([_transformed(objective, name, half) for half in halves])


def _allows(space: Any, tolerance: float, parameters: Table) -> Mask:
    """Test the continuous constraints. `decode` gives only what the rest allows."""
    is_met = np.ones(len(parameters), dtype=bool)
    bounds = {parameter.name: parameter.bounds for parameter in space.parameters}
    for rule in (*space.constraints_lin_eq, *space.constraints_lin_ineq):
        excess = parameters[rule.parameters].to_numpy() @ rule.coefficients - rule.rhs
        sizes = [max(map(abs, bounds[name].to_tuple())) for name in rule.parameters]
        violation = {"<=": excess, ">=": -excess, "=": abs(excess)}[rule.operator]
        is_met &= violation <= tolerance * (np.abs(rule.coefficients) @ sizes)
    for rule in space.constraints_cardinality:
        x = parameters[rule.parameters].to_numpy()
        zones = [rule.get_absolute_thresholds(bounds[name]) for name in rule.parameters]
        ends = np.array([zone.to_tuple() for zone in zones]).T
        is_active = ~is_inactive(x * (1 + tolerance), *ends)
        is_met &= is_active.sum(1) >= rule.min_cardinality
        # BayBE's test lets an unused input be nearly zero, but its search makes it zero.
        is_met &= (is_active if tolerance else x != 0).sum(1) <= rule.max_cardinality
    return is_met
