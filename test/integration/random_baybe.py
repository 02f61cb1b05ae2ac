"""Random BayBE campaigns, each compared with the campaign's own predictions."""

from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import torch
from baybe import Campaign, constraints, objectives, parameters
from baybe.acquisition import qLogNEHVI
from baybe.recommenders import BotorchRecommender
from baybe.searchspace import SearchSpace
from baybe.surrogates import GaussianProcessSurrogate
from baybe.targets import NumericalTarget
from botorch.exceptions.errors import InfeasibilityError
from botorch.fit import fit_gpytorch_mll

from botorch_palm.integration.baybe import alternatives, best_point, pareto_front
from test.integration.checks import assert_alternatives, assert_best, assert_front, grid

DESCRIPTORS = pd.DataFrame({"u": [0.0, 1.0, 4.0], "v": [3.0, -1.0, 2.0]}, index=[*"pqr"])
DISCRETE = [
    parameters.CategoricalParameter(
        "metal", ["Pd", "Ni", "Cu"], active_values=["Pd", "Ni"]
    ),
    parameters.CategoricalParameter("stirred", [True, False], encoding="INT"),
    parameters.NumericalDiscreteParameter("hours", [0.1, 0.3, 2.0]),
    parameters.CustomDiscreteParameter("ligand", DESCRIPTORS),
    parameters.TaskParameter("plant", ["pilot", "full"], active_values=["pilot"]),
]
# BayBE's fits would take most of the time, and need not converge to be judged.
short_fits = mock.patch(
    "botorch.fit.fit_gpytorch_mll",
    partial(fit_gpytorch_mll, optimizer_kwargs={"options": {"maxiter": 15}}),
)


@short_fits
def check(seed):
    """Draw a space, constraints, an objective and fixed parameters. Return the status."""
    rng = np.random.default_rng(seed)
    objective, is_plain = _objective(rng)
    campaign, points, fixed, limits = _campaign(rng, objective)
    space, predict = campaign.searchspace, partial(_means, campaign)
    caution = rng.choice([0, 1.5]) if is_plain else 0
    maximize = not (is_plain and objective.targets[0].minimize)

    def goal(table):
        if "Desirability" in table:
            return table["Desirability"]
        if not is_plain:
            return objective.transform(table, allow_extra=True).iloc[:, 0]
        std = campaign.posterior_stats(table[list(points)], ["std"])["purity_std"]
        return table["purity"] - (1 if maximize else -1) * caution * std

    torch.manual_seed(seed)
    if rng.random() < 0.5:
        campaign.get_surrogate()
    try:
        best = best_point(campaign, fixed_parameters=fixed, risk_aversion=caution)
    except InfeasibilityError:
        assert points.empty or (points.eval(*limits) < 0).all()
        return "infeasible"
    assert fixed.items() <= best.parameters.items()
    if labels := list(space.discrete.parameter_names):
        assert (points[labels] == pd.Series(best.parameters)[labels]).all(axis=1).any()
    assert all(p.is_in_range(best.parameters[p.name]) for p in space.continuous.parameters)
    assert_best(best, predict, points, goal, maximize, limits, tol=1e-6)
    ask = partial(alternatives, campaign, fixed_parameters=fixed, risk_aversion=caution)
    assert_alternatives(ask, predict, points, goal, maximize, limits, tol=1e-6)
    return str(best.status)


@short_fits
def check_front(seed):
    """Draw a campaign of two targets, perhaps with a reference point. Return the status."""
    rng = np.random.default_rng(seed)
    purity = [NumericalTarget("purity"), NumericalTarget.match_bell("purity", 74, 9)][
        seed % 2
    ]
    cost = NumericalTarget("cost", minimize=rng.random() < 0.7)
    objective = objectives.ParetoObjective([purity, cost])
    thresholds, acquisition = {}, None
    if rng.random() < 0.5:
        thresholds = {"purity": [65, 0.5][seed % 2], "cost": 5.4 if cost.minimize else 4.6}
        point = [thresholds["purity"], -5.4 if cost.minimize else 4.6]
        acquisition = qLogNEHVI(reference_point=point)
    campaign, points, fixed, limits = _campaign(rng, objective, acquisition)
    goals = {
        "purity": (lambda table: purity.transform(table["purity"]), True),
        "cost": ("cost", not cost.minimize),
    }
    torch.manual_seed(seed)
    campaign.get_surrogate()
    ask, predict = (
        partial(pareto_front, campaign, fixed_parameters=fixed),
        partial(_means, campaign),
    )
    front = assert_front(ask, predict, points, goals, limits, thresholds, tol=1e-6)
    return "infeasible" if front is None else str(front.status)


def _means(campaign, table):
    return campaign.posterior_stats(table, ["mean"]).rename(columns=lambda n: n[:-5])


def _campaign(rng, objective, acquisition=None):
    """Return a campaign, its grid, fixed parameters and its constraints as formulas."""
    ranges = {name: (0.0, rng.choice([1.0, 50.0])) for name in "ab"[: rng.integers(3)]}
    count = rng.integers(0 if ranges else 1, 3)
    discrete = [DISCRETE[i] for i in rng.choice(len(DISCRETE), count, replace=False)]
    if not ranges and discrete == DISCRETE[-1:]:  # BayBE cannot model a task alone.
        ranges = {"a": (0.0, 1.0)}
    items = [parameters.NumericalContinuousParameter(*item) for item in ranges.items()]
    rules, limits = _constraints(rng, ranges)
    preset = rng.choice(["BAYBE", "BOTORCH", "EDBO"])
    campaign = Campaign(
        SearchSpace.from_product([*items, *discrete], rules),
        objective,
        BotorchRecommender(GaussianProcessSurrogate.from_preset(preset), acquisition),
    )
    campaign.add_measurements(_measurements(rng, campaign.searchspace))

    axes = {name: np.linspace(*ends, 17).tolist() for name, ends in ranges.items()}
    axes |= {parameter.name: parameter.active_values for parameter in discrete}
    fixed = {n: x[rng.integers(len(x))] for n, x in axes.items() if rng.random() < 0.3}
    points = grid(**axes | {name: [value] for name, value in fixed.items()})
    if discrete and rng.random() < 0.4:
        row = campaign.searchspace.discrete.exp_rep.sample(random_state=rng)
        campaign.toggle_discrete_candidates(row, exclude=True)
        points = points[(points[row.columns] != row.iloc[0]).any(axis=1)]
    return campaign, points, fixed, limits


def _constraints(rng, ranges):
    """Return BayBE's constraints, and the same as formulas that are at least zero."""
    if len(ranges) < 2:
        return [], []
    weights = [1 / ranges["a"][1], rng.choice([-1, 1]) / ranges["b"][1]]
    total, choices = f"({weights[0]} * a + {weights[1]} * b - 0.75)", []
    for operator, limit in ("<=", f"-{total}"), (">=", total), ("=", f"-abs({total})"):
        rule = constraints.ContinuousLinearConstraint(["a", "b"], operator, weights, 0.75)
        choices.append(([rule], [limit]))
    either = constraints.ContinuousCardinalityConstraint(["a", "b"], 0, 1)
    return [*choices, ([either], ["-a * b"]), ([], [])][rng.integers(5)]


def _objective(rng):
    """Return an objective, and whether it is only a direction."""
    minimize, kind = rng.random() < 0.5, rng.integers(6)
    if kind < 2:
        return NumericalTarget("purity", minimize=minimize).to_objective(), True
    if kind < 4:
        targets = [
            NumericalTarget.match_bell("purity", 74, 3),
            NumericalTarget.match_absolute("purity", 85),
            NumericalTarget("purity", minimize=minimize).log(),
            NumericalTarget("purity", minimize=minimize) * -2 + 1,
        ]
        return targets[rng.integers(4)].to_objective(), False
    targets = [
        NumericalTarget.normalized_ramp("purity", (55, 85), descending=minimize),
        NumericalTarget.normalized_sigmoid("cost", [(4, 0.9), (6, 0.1)]),
    ]
    return objectives.DesirabilityObjective(
        targets,
        rng.uniform(1, 3, 2).tolist(),
        rng.choice(["MEAN", "GEOM_MEAN"]),
        as_pre_transformation=rng.random() < 0.3,
    ), False


def _measurements(rng, space, count=12):
    columns, waves = {}, np.zeros((count, 2))
    for parameter in space.parameters:
        if parameter.is_discrete:
            rows = rng.permutation(count) % len(parameter.values)
            columns[parameter.name], unit = [parameter.values[i] for i in rows], rows / 3
        else:
            unit = rng.random(count)
            columns[parameter.name] = unit * parameter.bounds.upper
        waves += np.outer(unit, rng.normal(0, 3, 2))
    purity, cost = np.sin(waves).T + rng.normal(0, 0.02, (2, count))
    return pd.DataFrame(columns).assign(purity=70 + 10 * purity, cost=5 + cost)
