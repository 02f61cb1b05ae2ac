"""BayBE campaigns, judged by BayBE's own predictions."""

import numpy as np
import pytest
from botorch.exceptions import UnsupportedError

pytest.importorskip("baybe", reason="needs the frameworks extra")

import pandas as pd
from baybe import Campaign, constraints, objectives, parameters
from baybe.recommenders import BotorchRecommender
from baybe.searchspace import SearchSpace
from baybe.surrogates import BayesianLinearSurrogate
from baybe.targets import NumericalTarget

from botorch_palm.integration.baybe import best_point

pytestmark = pytest.mark.filterwarnings("ignore")

SHARES = [parameters.NumericalContinuousParameter(name, (0, 1)) for name in "abcd"]
METAL = parameters.CategoricalParameter("metal", ["Pd", "Ni", "Cu", "Fe"])
HEAT = parameters.NumericalDiscreteParameter("heat", [20, 40, 60, 80])
MAXIMUM = NumericalTarget("yield").to_objective()


def draw(space, count, seed):
    np.random.seed(seed)
    if (
        space.continuous.constraints_cardinality
    ):  # BayBE's own sampler takes minutes for these.
        shares = np.random.uniform(0.1, 1, (4 * count, 4)) * (
            np.random.rand(4 * count, 4).argsort() < 2
        )
        x = pd.DataFrame(shares / shares.sum(1, keepdims=True), columns=list("abcd"))
        return x[x["a"] + 2 * x["b"] <= 1.5][:count].reset_index(drop=True)
    frames = [] if space.continuous.is_empty else [space.continuous.sample_uniform(count)]
    if not space.discrete.is_empty:
        frames.append(
            space.discrete.exp_rep.sample(count, replace=True).reset_index(drop=True)
        )
    return pd.concat(frames, axis=1)


def campaign_on(items, rules=None, objective=MAXIMUM, **keywords):
    space = SearchSpace.from_product(items, rules)
    x = draw(space, 24, 0)
    codes = space.transform(x).to_numpy(float)
    codes = (codes - codes.mean(0)) / (codes.std(0) + 1e-9)
    waves = np.sin(
        codes
        @ np.random.default_rng(0).normal(size=(codes.shape[1], 2))
        / codes.shape[1] ** 0.5
    )
    campaign = Campaign(space, objective, **keywords)
    campaign.add_measurements(
        x.assign(**{"yield": 70 + 10 * waves[:, 0], "cost": 5 + waves[:, 1]})
    )
    return campaign


def judged(campaign, sign=1, is_plain=True):
    before = campaign.measurements.copy(), campaign._searchspace_metadata.copy()
    best = best_point(campaign)
    pd.testing.assert_frame_equal(campaign.measurements, before[0])
    pd.testing.assert_frame_equal(campaign._searchspace_metadata, before[1])
    points = pd.concat(
        [pd.DataFrame([best.parameters]), draw(campaign.searchspace, 300, 1)],
        ignore_index=True,
    )
    means = campaign.posterior_stats(points, ["mean"]).rename(
        columns=lambda name: name[:-5]
    )
    values = (means if is_plain else campaign.objective.transform(means)).iloc[:, 0]
    assert best.status == "optimal"
    assert best.value == pytest.approx(values[0], abs=1e-7)
    assert (sign * values).max() <= sign * best.bound + 1e-7
    return best


@pytest.mark.parametrize("minimize", [False, True])
@pytest.mark.parametrize(
    "items",
    [SHARES[:2], [METAL, HEAT], [METAL, HEAT, *SHARES[:2]]],
    ids=["continuous", "discrete", "hybrid"],
)
def test_spaces_in_either_direction(items, minimize):
    objective = NumericalTarget("yield", minimize=minimize).to_objective()
    judged(campaign_on(items, objective=objective), -1 if minimize else 1)


def test_substances():
    solvents = {"water": "O", "ethanol": "CCO", "toluene": "Cc1ccccc1", "DMF": "CN(C)C=O"}
    solvent = parameters.SubstanceParameter("solvent", solvents, encoding="MORDRED")
    assert judged(campaign_on([solvent, HEAT, SHARES[0]])).parameters["solvent"] in solvents


def test_only_the_active_task_is_recommended():
    task = parameters.TaskParameter("plant", ["pilot", "full"], active_values=["full"])
    campaign = campaign_on([task, *SHARES[:2]])
    pilot = campaign.measurements.assign(plant="pilot", a=lambda x: x["a"] ** 2)
    campaign.add_measurements(
        pilot[["plant", "a", "b"]].assign(**{"yield": pilot["yield"] + 9})
    )
    assert judged(campaign).parameters["plant"] == "full"


def test_discrete_constraints_and_excluded_candidates():
    free = judged(campaign_on([METAL, HEAT])).parameters
    rule = constraints.DiscreteExcludeConstraint(
        ["metal"], [constraints.SubSelectionCondition([free["metal"]])]
    )
    campaign = campaign_on([METAL, HEAT], [rule])
    second = judged(campaign).parameters
    assert second["metal"] != free["metal"]
    campaign.toggle_discrete_candidates(pd.DataFrame([second]), exclude=True)
    assert best_point(campaign).parameters != second


def test_a_mixture_of_few_ingredients():
    rules = [
        constraints.ContinuousLinearConstraint(list("abcd"), "=", rhs=1),
        constraints.ContinuousLinearConstraint(list("ab"), "<=", [1, 2], 1.5),
        constraints.ContinuousCardinalityConstraint(list("abcd"), 2, 2),
    ]
    shares = np.array(list(judged(campaign_on(SHARES, rules)).parameters.values()))
    assert shares.sum() == pytest.approx(1)
    assert (shares != 0).sum() == (shares >= 1e-3).sum() == 2


@pytest.mark.parametrize(
    "target",
    [
        NumericalTarget.match_absolute("yield", 72),
        NumericalTarget.match_quadratic("yield", 72),
        NumericalTarget.match_bell("yield", 72, 3),
        NumericalTarget.match_triangular("yield", 72, width=8),
    ],
)
def test_matching_a_value(target):
    best = judged(campaign_on(SHARES, objective=target.to_objective()), is_plain=False)
    assert best.predictions["yield"] == pytest.approx(72, abs=0.1)


@pytest.mark.parametrize("scalarizer", ["MEAN", "GEOM_MEAN"])
def test_desirability(scalarizer):
    targets = [
        NumericalTarget.normalized_ramp("yield", (60, 80)),
        NumericalTarget.normalized_sigmoid("cost", [(4, 0.9), (6, 0.1)]),
    ]
    objective = objectives.DesirabilityObjective(targets, [2, 1], scalarizer)
    best = judged(campaign_on([METAL, *SHARES[:2]], objective=objective), is_plain=False)
    assert list(best.predictions) == ["yield", "cost"]


def test_risk_aversion():
    campaign = campaign_on([METAL, *SHARES[:2]])
    best = best_point(campaign, risk_aversion=2)
    points = pd.concat(
        [pd.DataFrame([best.parameters]), draw(campaign.searchspace, 300, 1)],
        ignore_index=True,
    )
    values = campaign.posterior_stats(points) @ [1, -2]
    assert (best.status, best.value) == ("optimal", pytest.approx(values[0]))
    assert values.max() <= best.bound


def test_refusals():
    both = objectives.ParetoObjective([NumericalTarget("yield"), NumericalTarget("cost")])
    with pytest.raises(UnsupportedError, match=r"no single best point.*Desirability"):
        best_point(campaign_on(SHARES, objective=both))
    with pytest.raises(UnsupportedError, match="BayesianLinearSurrogate"):
        best_point(
            campaign_on(SHARES, recommender=BotorchRecommender(BayesianLinearSurrogate()))
        )

    class Novel(constraints.ContinuousLinearConstraint):
        pass

    with pytest.raises(UnsupportedError, match="Novel"):
        best_point(campaign_on(SHARES, [Novel(["a", "b"], "<=", rhs=1)]))
