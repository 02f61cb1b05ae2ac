"""BoFire strategies, judged by BoFire's own predictions."""

import numpy as np
import pytest
from botorch.exceptions import UnsupportedError

pytest.importorskip("bofire", reason="needs the frameworks extra")

import pandas as pd
from bofire.data_models.constraints import api as constraints
from bofire.data_models.domain.api import Domain
from bofire.data_models.features import api as features
from bofire.data_models.kernels.api import MaternKernel
from bofire.data_models.objectives import api as objectives
from bofire.data_models.surrogates import api as surrogates
from bofire.strategies import api as strategies

from botorch_palm.integration.bofire import best_point

pytestmark = pytest.mark.filterwarnings("ignore")

SHARES = [features.ContinuousInput(key=key, bounds=(0, 1)) for key in "abcd"]
METAL = features.CategoricalInput(
    key="metal", categories=["Pd", "Ni", "Cu"], allowed=[True, False, True]
)
OTHERS = {
    "discrete": features.DiscreteInput(key="heat", values=[20, 45, 80]),
    "stepped": features.ContinuousInput(key="time", bounds=(1, 3), stepsize=0.5),
    "categorical": METAL,
    "descriptor": features.CategoricalDescriptorInput(
        key="base",
        categories=["x", "y", "z"],
        descriptors=["p", "q"],
        values=[[1, 5], [2, 3], [7, 4]],
    ),
    "molecular": features.CategoricalMolecularInput(
        key="solvent", categories=["O", "CCO", "Cc1ccccc1"]
    ),
}


def outputs(**named):
    return [features.ContinuousOutput(key=key, objective=o) for key, o in named.items()]


def experiments(domain, count, seed):
    x = domain.inputs.sample(count, seed=seed)
    if "metal" in x:
        x.loc[::4, "metal"] = "Ni"  # It has been tried, and is no longer allowed.
    codes = np.column_stack([x[key].rank(method="dense", pct=True) for key in x])
    waves = np.sin(3 * codes @ np.random.default_rng(0).normal(size=(codes.shape[1], 2)))
    measured = {"yield": 70 + 10 * waves[:, 0], "cost": np.exp(1 + waves[:, 1])}
    return x.assign(**{key: measured[key] for key in domain.outputs.get_keys()})


def strategy_on(
    inputs, goals=None, rules=(), kind=strategies.SoboStrategy, surrogate=None, **keywords
):
    goals = outputs(**goals or {"yield": objectives.MaximizeObjective()})
    domain = Domain.from_lists(inputs=inputs, outputs=goals, constraints=list(rules))
    if surrogate is not None:
        own = [surrogate(inputs=domain.inputs, outputs=domain.outputs)]
        keywords["surrogate_specs"] = surrogates.BotorchSurrogates(surrogates=own)
    strategy = kind.make(domain=domain, seed=0, **keywords)
    strategy.tell(experiments(domain, 24, 0))
    return strategy


def judged(
    strategy, value=lambda p: p["yield_pred"], sign=1, points=None, keep=lambda p: p.index
):
    before, domain = strategy.experiments.copy(), strategy.domain
    best = best_point(strategy)
    pd.testing.assert_frame_equal(strategy.experiments, before)
    domain.validate_candidates(pd.DataFrame([best.parameters]), only_inputs=True)
    points = domain.inputs.sample(600, seed=1) if points is None else points
    predicted = strategy.predict(points[domain.is_fulfilled(points)])
    assert best.status == "optimal"
    assert best.value == pytest.approx(
        value(strategy.predict(pd.DataFrame([best.parameters]))).item(), abs=1e-7
    )
    assert (sign * value(predicted.loc[keep(predicted)])).max() <= sign * best.bound + 1e-7
    return best


@pytest.mark.parametrize("name", OTHERS)
def test_inputs(name):
    strategy = strategy_on([*SHARES[:2], OTHERS[name]])
    points = strategy.domain.inputs.sample(600, seed=1)
    if name == "stepped":
        points["time"] = OTHERS[name].round(points["time"])
    assert judged(strategy, points=points).parameters.get("time", 1) % 0.5 == 0


def test_one_matern_kernel_over_categories_and_numbers():
    def surrogate(**keywords):
        return surrogates.SingleTaskGPSurrogate(kernel=MaternKernel(), **keywords)

    judged(strategy_on([*SHARES[:2], METAL, OTHERS["descriptor"]], surrogate=surrogate))


def test_minimise_and_close_to_target():
    judged(strategy_on(SHARES[:3], {"yield": objectives.MinimizeObjective()}), sign=-1)
    close = objectives.CloseToTargetObjective(target_value=72, exponent=1)
    best = judged(strategy_on(SHARES[:3], {"yield": close}), lambda p: p["yield_des"])
    assert best.predictions["yield"] == pytest.approx(72, abs=0.01)


def test_a_mixture_with_every_kind_of_constraint():
    rules = [
        constraints.LinearEqualityConstraint(
            features=list("abcd"), coefficients=[1] * 4, rhs=1
        ),
        constraints.LinearInequalityConstraint(
            features=list("ab"), coefficients=[1, 2], rhs=1.2
        ),
        constraints.ProductInequalityConstraint(
            features=list("cd"), exponents=[1, 2], rhs=0.05, sign=1
        ),
        constraints.NChooseKConstraint(
            features=list("abcd"), min_count=2, max_count=2, none_also_valid=False
        ),
    ]
    rng = np.random.default_rng(0)
    shares = rng.uniform(size=(600, 4)) * (rng.uniform(size=(600, 4)).argsort(-1) < 2)
    points = pd.DataFrame(shares / shares.sum(-1, keepdims=True), columns=list("abcd"))
    best = judged(strategy_on(SHARES, rules=rules), points=points)
    assert sum(x != 0 for x in best.parameters.values()) == 2


def test_excluded_combinations():
    inputs = [METAL, OTHERS["discrete"]]
    free = judged(strategy_on(inputs)).parameters
    conditions = [
        constraints.SelectionCondition(selection=[free[key]]) for key in ("metal", "heat")
    ]
    rule = constraints.CategoricalExcludeConstraint(
        features=["metal", "heat"], conditions=conditions
    )
    assert judged(strategy_on(inputs, rules=[rule])).parameters != free


@pytest.mark.parametrize("sign", [1, -1])
def test_an_input_that_may_be_zero(sign):
    dose = features.ContinuousInput(key="dose", bounds=(0.5, 1), allow_zero=True)
    goal = objectives.MaximizeObjective() if sign > 0 else objectives.MinimizeObjective()
    strategy = strategy_on([dose, SHARES[0]], {"yield": goal})
    points = strategy.domain.inputs.sample(600, seed=1)
    points.loc[::3, "dose"] = 0.0
    best = judged(strategy, sign=sign, points=points).parameters["dose"]
    assert best == 0 or best >= 0.5


@pytest.mark.parametrize(
    ("limit", "ends"),
    [
        (objectives.MinimizeSigmoidObjective(tp=2.2, steepness=50), (0, 2.2)),
        (objectives.MaximizeSigmoidObjective(tp=3, steepness=50), (3, 99)),
        (
            objectives.TargetObjective(target_value=3, tolerance=0.5, steepness=50),
            (2.5, 3.5),
        ),
    ],
)
def test_a_sigmoid_beside_an_objective_is_a_limit(limit, ends):
    strategy = strategy_on(
        SHARES[:2], {"yield": objectives.MaximizeObjective(), "cost": limit}
    )
    best = judged(strategy, keep=lambda p: p["cost_pred"].between(*ends))
    assert ends[0] - 1e-6 <= best.predictions["cost"] <= ends[1] + 1e-6
    safe = best_point(strategy, confidence=0.8)
    assert (safe.status, safe.value <= best.bound) == ("optimal", True)
    assert ends[0] < safe.predictions["cost"] < ends[1]


def test_weighted_objectives():
    goals = {
        "yield": objectives.MaximizeObjective(w=0.2),
        "cost": objectives.MinimizeObjective(),
    }
    strategy = strategy_on(SHARES[:2], goals, kind=strategies.AdditiveSoboStrategy)
    judged(strategy, lambda p: 0.2 * p["yield_des"] + p["cost_des"])


def test_a_log_output():
    def surrogate(**keywords):
        return surrogates.SingleTaskGPSurrogate(
            output_scaler=surrogates.ScalerEnum.CHAINED_LOG_STANDARDIZE, **keywords
        )

    strategy = strategy_on(
        SHARES[:2], {"cost": objectives.MaximizeObjective()}, surrogate=surrogate
    )
    judged(strategy, lambda p: p["cost_pred"])


def test_experiments_that_were_told_without_retraining_count():
    strategy = strategy_on(SHARES[:2])
    stale, model = best_point(strategy), strategy.model
    strategy.tell(experiments(strategy.domain, 9, 5), retrain=False)
    best = best_point(strategy)
    assert strategy.model is model
    strategy.fit()
    assert best.value == pytest.approx(judged(strategy).value, abs=1e-3)
    assert abs(best.value - stale.value) > 1e-2


def test_refusals():
    goals = {
        "yield": objectives.MaximizeObjective(),
        "cost": objectives.MinimizeObjective(),
    }
    with pytest.raises(
        UnsupportedError, match=r"no single best point.*Additive.*pareto_front"
    ):
        best_point(strategy_on(SHARES[:2], goals, kind=strategies.MoboStrategy))
    with pytest.raises(UnsupportedError, match="PeakDesirabilityObjective"):
        best_point(
            strategy_on(SHARES[:2], {"yield": objectives.PeakDesirabilityObjective()})
        )

    class Novel(constraints.LinearInequalityConstraint):
        pass

    strategy = strategy_on(SHARES[:2])
    strategy.domain.constraints.constraints.append(
        Novel(features=["a", "b"], coefficients=[1, 1], rhs=1)
    )
    with pytest.raises(UnsupportedError, match="Novel"):
        best_point(strategy)
