"""Random BayBE campaigns, each compared with the campaign's own predictions."""

from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import torch
from baybe import Campaign, constraints, objectives, parameters
from baybe.recommenders import BotorchRecommender
from baybe.searchspace import SearchSpace
from baybe.surrogates import GaussianProcessSurrogate
from baybe.targets import NumericalTarget
from botorch.exceptions.errors import InfeasibilityError
from botorch.fit import fit_gpytorch_mll

from botorch_palm.integration.baybe import best_point
from test.integration.checks import assert_best, grid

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
    ranges = {name: (0.0, rng.choice([1.0, 50.0])) for name in "ab"[: rng.integers(3)]}
    count = rng.integers(0 if ranges else 1, 3)
    discrete = [DISCRETE[i] for i in rng.choice(len(DISCRETE), count, replace=False)]
    if not ranges and discrete == DISCRETE[-1:]:  # BayBE cannot model a task alone.
        ranges = {"a": (0.0, 1.0)}
    items = [parameters.NumericalContinuousParameter(*item) for item in ranges.items()]
    rules, limits = _constraints(rng, ranges)
    objective, is_plain = _objective(rng)
    preset = rng.choice(["BAYBE", "BOTORCH", "EDBO"])
    campaign = Campaign(
        SearchSpace.from_product([*items, *discrete], rules),
        objective,
        BotorchRecommender(GaussianProcessSurrogate.from_preset(preset)),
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
    caution = rng.choice([0, 1.5]) if is_plain else 0
    maximize = not (is_plain and objective.targets[0].minimize)

    def predict(table):
        return campaign.posterior_stats(table, ["mean"]).rename(columns=lambda n: n[:-5])

    def goal(table):
        if "Desirability" in table:
            return table["Desirability"]
        if not is_plain:
            return objective.transform(table, allow_extra=True).iloc[:, 0]
        std = campaign.posterior_stats(table[list(axes)], ["std"])["purity_std"]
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
    if labels := [parameter.name for parameter in discrete]:
        assert (points[labels] == pd.Series(best.parameters)[labels]).all(axis=1).any()
    assert all(0 <= best.parameters[name] <= ends[1] for name, ends in ranges.items())
    assert_best(best, predict, points, goal, maximize, limits, tol=1e-6)
    return str(best.status)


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
