"""The answer is for the problem that a BoFire user wrote, and the model that they hold."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.exceptions.errors import InfeasibilityError

pytest.importorskip("bofire", reason="needs the frameworks extra")

import pandas as pd
from bofire.data_models.acquisition_functions import api as acquisitions
from bofire.data_models.constraints import api as constraints
from bofire.data_models.domain.api import EngineeredFeatures
from bofire.data_models.features import api as features
from bofire.data_models.kernels import api as kernels
from bofire.data_models.objectives import api as objectives
from bofire.data_models.outlier_detection.api import IterativeTrimming, OutlierDetections
from bofire.data_models.strategies import api as settings
from bofire.data_models.surrogates import api as surrogates
from bofire.strategies import api as strategies

from botorch_palm.integration._bofire import space
from botorch_palm.integration._translation import Translation
from botorch_palm.integration.bofire import best_point, pareto_front
from test.integration.bofire_campaigns import (
    METALS,
    check,
    check_front,
    exclusion,
    means_of,
    spec,
    told,
)
from test.integration.checks import assert_best, assert_front, grid

pytestmark = pytest.mark.filterwarnings("ignore")

RANGES = {"heat": (20.0, 80.0), "base": (0.0, 2.0)}
INPUTS = [features.ContinuousInput(key=key, bounds=ends) for key, ends in RANGES.items()]
METAL = features.CategoricalInput(key="metal", categories=METALS)
PRICES = {"Cu": 4.0, "Pd": 2.0, "Ni": 9.0}
LOG = {"output_scaler": surrogates.ScalerEnum.CHAINED_LOG_STANDARDIZE}


def output(key, objective):
    return features.ContinuousOutput(key=key, objective=objective)


PURITY = output("purity", objectives.MaximizeObjective())
PH = output("ph", objectives.MinimizeSigmoidObjective(tp=7, steepness=200))
WASTE = output("waste", objectives.MinimizeObjective(w=0.5, bounds=(0, 0.2)))


def experiments(count=21):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({key: rng.uniform(*ends, count) for key, ends in RANGES.items()})
    heat, base, metal = data["heat"], data["base"], pd.Series(np.resize(METALS, count))
    purity = 60 + 8 * np.sin(heat / 25) + 9 * base + 3 * (metal == "Ni")
    return data.assign(
        metal=metal,
        purity=purity + rng.normal(0, 0.3, count),
        ph=4 + 2.5 * base + heat / 100 + rng.normal(0, 0.1, count),
        waste=0.5 + base**2,
        price=metal.map(PRICES),
    )


DATA = experiments()


def points(**axes):
    return grid(**{key: np.linspace(*ends, 21) for key, ends in RANGES.items()} | axes)


def judged(strategy, goal="purity", limits=(), fixed=None, **axes):
    fixed = fixed or {}
    best = best_point(strategy, fixed_parameters=fixed)
    table = points(**axes | {key: [value] for key, value in fixed.items()})
    assert strategy.domain.is_fulfilled(pd.DataFrame([best.parameters])).all()
    assert fixed.items() <= best.parameters.items()
    table = table[strategy.domain.is_fulfilled(table, tol=0)]
    assert_best(best, means_of(strategy), table, goal, limits=limits, tol=1e-6)
    return best


def with_rules(strategy, *rules):
    """The constraints play no part in a fit."""
    changed = copy.deepcopy(strategy, {id(strategy.model): strategy.model})
    changed.domain.constraints.constraints = list(rules)
    return changed


@pytest.fixture(scope="module")
def mixed():
    inputs = [*INPUTS, METAL]
    return told(DATA, inputs, [PURITY], specs=[spec(inputs, PURITY)])


@pytest.fixture(scope="module")
def limited():
    return told(DATA, INPUTS, [PURITY, PH])


@pytest.mark.parametrize("seed", range(5, 10))
def test_drawn_campaigns(seed):
    check(seed)


@pytest.mark.parametrize("seed", [21002, 21012])
def test_campaigns_in_the_far_tail_of_a_desirability(seed):
    check(seed)


@pytest.mark.parametrize("seed", range(3))
def test_drawn_fronts(seed):
    check_front(seed)


# The model


def test_a_random_fit_is_not_repeated():
    ensemble = spec(INPUTS, PURITY, surrogates.EnsembleMapSaasSingleTaskGPSurrogate)
    strategy = told(DATA, INPUTS, [PURITY], specs=[ensemble])
    judged(strategy)
    strategy.tell(strategy.experiments[::-1], replace=True, retrain=False)
    judged(strategy)


def test_a_fit_without_outliers_is_kept_until_there_is_more_data():
    data = DATA.assign(purity=DATA["purity"] + 40 * (DATA.index == 3))
    trimming = IterativeTrimming(base_gp=spec(INPUTS, PURITY), nsh=1, ncc=1)
    ensemble = spec(
        INPUTS, PURITY, surrogates.EnsembleMapSaasSingleTaskGPSurrogate, n_taus=2
    )
    detection = {"outlier_detection_specs": OutlierDetections(detectors=[trimming])}
    strategy = told(data[:-1], INPUTS, [PURITY], specs=[ensemble], **detection)
    assert strategy.model.train_targets.shape[-1] < len(data) - 1
    before = judged(strategy)
    strategy.tell(data[-1:], retrain=False)
    assert best_point(strategy).value != pytest.approx(before.value, abs=1e-3)


def test_a_refit_changes_nothing_of_the_users():
    specs = [spec(INPUTS, PURITY, scaler=surrogates.Standardize())]
    data = DATA.sort_values("heat")
    strategy = told(data[:12], INPUTS, [PURITY], specs=specs)
    strategy.tell(data[12:], retrain=False)

    def state():
        tensors = [*strategy.model.state_dict().values(), torch.get_rng_state()]
        rest = strategy.experiments, strategy.surrogate_specs, strategy.seed_seq
        predicted = means_of(strategy)(points())["purity"]
        return [x.tolist() for x in (*tensors, predicted)], pickle.dumps(rest)

    before = state()
    with torch.inference_mode():
        best = best_point(strategy)
    assert state() == before
    strategy.fit()
    assert_best(best, means_of(strategy), points(), "purity")


@pytest.mark.parametrize(
    "wrong",
    [
        {"heat": 100 - DATA["heat"]},
        {"purity": 1e-12 * (200 - DATA["purity"])},
        {"purity": DATA["purity"].where(DATA["base"] < 1.5) * 1e-12},
    ],
    ids=["inputs", "small outputs", "missing outputs"],
)
def test_corrections_count(wrong):
    data = DATA.assign(purity=1e-12 * DATA["purity"])
    specs = [spec(INPUTS, PURITY, **LOG)]
    strategy = told(data.assign(**wrong), INPUTS, [PURITY], specs=specs)
    strategy.tell(data, replace=True, retrain=False)
    best = best_point(strategy)
    strategy.fit()
    assert best.value == pytest.approx(best_point(strategy).value, rel=1e-6, abs=0)


def test_a_known_price_for_each_category():
    price = output("price", objectives.MinimizeObjective())
    known = spec(
        [METAL], price, surrogates.CategoricalDeterministicSurrogate, mapping=PRICES
    )
    kind, specs = strategies.AdditiveSoboStrategy, [known, spec(INPUTS, PURITY)]
    strategy = told(DATA, [*INPUTS, METAL], [PURITY, price], kind=kind, specs=specs)
    assert judged(strategy, "purity - price", metal=METALS).parameters["metal"] == "Pd"
    alone = best_point(told(DATA, [METAL], [price], specs=[known]))
    assert (alone.parameters, alone.value, alone.status) == ({"metal": "Pd"}, 2, "optimal")


# The objective


def test_a_sigmoid_that_bofire_would_drop_is_a_limit_or_refused():
    kind = strategies.MultiplicativeAdditiveSoboStrategy
    judged(told(DATA, INPUTS, [PURITY, PH], kind=kind), limits=["7 - ph"])
    with pytest.raises(UnsupportedError, match=r"sigmoid objectives of \['ph'\]"):
        best_point(
            told(DATA, INPUTS, [PURITY, PH], kind=kind, use_output_constraints=False)
        )
    alone = told(DATA, INPUTS, [PH], kind=strategies.CustomSoboStrategy)
    alone.f = lambda samples, callables, weights, X: samples[..., 0]
    judged(alone, "ph", limits=["7 - ph"])


def test_two_objectives_under_a_feasibility_acquisition_are_refused():
    acquisition = {"acquisition_function": acquisitions.qLogPF()}
    strategy = told(DATA, INPUTS, [PURITY, WASTE, PH], **acquisition)
    with pytest.raises(UnsupportedError, match=r"several objectives.*'purity', 'waste'"):
        best_point(strategy)


def test_a_moving_reference_value_is_a_threshold_but_the_default_is_none():
    values = {
        "purity": settings.AbsoluteMovingReferenceValue(offset=-8),
        "waste": settings.AbsoluteMovingReferenceValue(orient_at_best=False, offset=0),
    }
    outputs = [PURITY, output("waste", objectives.MinimizeObjective())]
    reference = settings.ExplicitReferencePoint(values=values)
    strategy = told(
        DATA, INPUTS, outputs, kind=strategies.MoboStrategy, ref_point=reference
    )
    goals = {"purity": ("purity", True), "waste": ("waste", False)}
    least = {"purity": DATA["purity"].max() - 8}
    assert assert_front(
        lambda: pareto_front(strategy), means_of(strategy), points(), goals, (), least
    )
    with pytest.raises(InfeasibilityError, match=r"thresholds \{'purity': 999.0\} as"):
        pareto_front(strategy, ref_point={"purity": 999})


def engineered(kind, **keywords):
    feature = kind(key="made", features=[*RANGES], **keywords)
    return {"engineered_features": EngineeredFeatures(features=[feature])}


OF_FEATURES = {
    "polynomial": {"kernel": kernels.PolynomialKernel(power=2)},
    "linear times rbf": {
        "kernel": kernels.MultiplicativeKernel(
            kernels=[kernels.LinearKernel(), kernels.RBFKernel()]
        )
    },
    "sum": engineered(features.SumFeature),
    "product alone": engineered(features.ProductFeature, keep_features=False),
    "weighted mean": engineered(features.WeightedMeanFeature, descriptors=["mass"]),
}


@pytest.mark.parametrize("name", OF_FEATURES)
def test_kernels_of_features(name):
    inputs = [
        features.ContinuousDescriptorInput(
            key=key, bounds=ends, descriptors=["mass"], values=[ends[0]]
        )
        for key, ends in RANGES.items()
    ]
    judged(told(DATA, inputs, [PURITY], specs=[spec(inputs, PURITY, **OF_FEATURES[name])]))


def test_a_custom_objective_gets_the_inputs_in_botorchs_shapes():
    strategy = told(DATA, INPUTS, [PURITY], kind=strategies.CustomSoboStrategy)
    heat = strategy.domain.inputs.get_keys().index("heat")
    strategy.f = lambda samples, _, __, X: samples[:, :, :, 0] - X[:, :, heat] / 10
    judged(strategy, "purity - heat / 10")


def test_caution_on_a_weighted_sum_with_a_log_output_under_a_limit():
    kind, specs = strategies.AdditiveSoboStrategy, [spec(INPUTS, PH, **LOG)]
    strategy = told(DATA, INPUTS, [PURITY, WASTE, PH], kind=kind, specs=specs)
    bold = judged(strategy, "purity - 2.5 * waste", limits=["7 - ph"])
    best = best_point(strategy, risk_aversion=2, confidence=0.9)
    x = torch.tensor([[best.parameters["base"], best.parameters["heat"]]], dtype=float)
    ph, purity, waste = (model.posterior(x) for model in strategy.model.models)
    spread = (purity.variance + 2.5**2 * waste.variance).sqrt()
    cautious = purity.mean - 2.5 * waste.mean - 2 * spread
    assert best.value == pytest.approx(cautious.item())
    assert best.value < bold.value
    torch.manual_seed(0)
    is_met = ph.rsample(torch.Size([20_000])) <= 7
    assert is_met.double().mean().item() == pytest.approx(0.9, abs=0.01)


def test_a_sound_call_is_quiet(limited):
    with warnings.catch_warnings(action="error"):
        best_point(limited)


# The constraints


@pytest.mark.parametrize("logic", ["AND", "OR", "XOR"])
@pytest.mark.parametrize("operator", ["<", "<=", ">", ">="])
def test_a_category_is_excluded_beyond_a_threshold(mixed, operator, logic):
    strategy = with_rules(mixed, exclusion(["Ni"], "base", operator, 1.9, logic))
    judged(strategy, metal=METALS, base=[0, 1.9 - 1e-9, 1.9, 1.9 + 1e-9, 2])


def test_a_threshold_at_a_bound_or_at_a_fixed_value_is_exact(mixed):
    def metal(operator, threshold, **fixed):
        strategy = with_rules(mixed, exclusion(["Ni"], "base", operator, threshold))
        return judged(strategy, fixed=fixed, metal=METALS).parameters["metal"]

    assert metal("<", 2) == metal(">", 1.5, base=1.5) == "Ni"
    assert "Ni" not in (metal("<=", 2), metal(">=", 1.5, base=1.5))


def test_a_trace_amount_is_not_taken_for_zero():
    dose = features.ContinuousInput(key="base", bounds=(1e-4, 2000), allow_zero=True)
    inputs = [features.ContinuousInput(key="heat", bounds=(0, 80)), dose]
    both = constraints.NChooseKConstraint(
        features=[*RANGES], min_count=2, max_count=2, none_also_valid=False
    )
    data = DATA.assign(base=1000 * DATA["base"], purity=-DATA["purity"])
    best = best_point(told(data, inputs, [PURITY], [both]))
    assert 1e-4 <= best.parameters["base"] < 1e-3


def test_nonlinear_constraints_as_text_and_as_functions_of_some_inputs(mixed):
    def best(expression):
        rule = constraints.NonlinearInequalityConstraint(
            features=[*RANGES], expression=expression
        )
        return best_point(with_rules(mixed, rule))

    table = points(metal=METALS).query("base**2 + exp(heat / 40) <= 4")
    for expression in (
        "base**2 + exp(heat / 40) - sqrt(16)",
        lambda heat, base: base**2 + (heat / 40).exp() - 4,
    ):
        found = best(expression)
        assert_best(
            found, means_of(mixed), table, "purity", limits=["4 - base**2 - exp(heat / 40)"]
        )
    with pytest.raises(UnsupportedError, match=r"'sinh\(base\)' cannot"):
        best("sinh(base) - heat")


def test_a_product_equality_holds_in_small_units():
    data = DATA.assign(heat=1e-8 * DATA["heat"])
    inputs = [features.ContinuousInput(key="heat", bounds=(2e-7, 8e-7)), INPUTS[1]]
    rule = constraints.ProductEqualityConstraint(
        features=[*RANGES], exponents=[1, 1], rhs=3e-7
    )
    best = best_point(with_rules(told(data, inputs, [PURITY]), rule))
    assert best.status == "optimal"
    assert np.prod([*best.parameters.values()]) == pytest.approx(3e-7, rel=1e-5, abs=0)


# Fixed parameters


def test_fixed_parameters(mixed, limited):
    judged(mixed, fixed={"metal": "Cu", "heat": 65.0})
    judged(mixed, fixed={"metal": "Cu", "heat": 65.0, "base": 0.25})
    judged(limited, limits=["7 - ph"], fixed={"heat": 65})


def test_a_wrong_fixed_parameter_is_named():
    inputs = [
        features.ContinuousInput(key="heat", bounds=(20, 80), allow_zero=True),
        features.ContinuousInput(key="base", bounds=(0, 2), stepsize=0.1),
        features.CategoricalInput(
            key="metal", categories=METALS, allowed=[True, True, False]
        ),
    ]
    rule = exclusion(["Ni"], "heat", ">", 0)
    strategy = told(DATA, inputs, [PURITY], [rule], specs=[spec(inputs, PURITY)])
    for wrong in (
        {"humidity": 1},
        {"heat": 10},
        {"base": 0.25},
        {"metal": "Cu"},
        {"metal": 0},
    ):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            best_point(strategy, fixed_parameters=wrong)
    with pytest.raises(InfeasibilityError, match=r"fixed_parameters.*'heat': 30"):
        best_point(strategy, fixed_parameters={"metal": "Ni", "heat": 30})
    best = best_point(strategy, fixed_parameters={"metal": "Ni", "base": 0.3})
    assert best.parameters == {"heat": 0, "base": pytest.approx(0.3), "metal": "Ni"}


def test_a_continuous_task_must_be_fixed():
    task = features.ContinuousTaskInput(key="base", bounds=(0, 2))
    strategy = told(DATA, [INPUTS[0], task], [PURITY])
    with pytest.raises(UnsupportedError, match=r"ContinuousTaskInput.*fixed_parameters"):
        best_point(strategy)
    judged(strategy, fixed={"base": 1.0})


# Refusals


def test_other_classes_are_refused_by_name(limited):
    class Novel(acquisitions.qLogEI):
        pass

    novel = copy.copy(limited)
    novel.acquisition_function = Novel()
    forest = spec(INPUTS, PURITY, surrogates.RandomForestSurrogate, n_estimators=2)
    for name, strategy in {
        "Novel": novel,
        "RandomStrategy": strategies.RandomStrategy.make(domain=limited.domain),
        "'purity', a RandomForestSurrogate": told(DATA, INPUTS, [PURITY], specs=[forest]),
    }.items():
        with pytest.raises(UnsupportedError, match=name):
            best_point(strategy)
    with pytest.raises(TypeError, match="Domain"):
        best_point(limited.domain)
    with pytest.raises(ValueError, match="Call tell"):
        best_point(strategies.SoboStrategy.make(domain=limited.domain))


# Planted misreadings


@pytest.mark.parametrize("shift", [1, -1], ids=["too loose", "too strict"])
def test_the_judge_catches_a_misread_limit(limited, monkeypatch, shift):
    limit = Translation.limit
    monkeypatch.setattr(Translation, "limit", lambda t, w, most: limit(t, w, most + shift))
    with pytest.raises(UnsupportedError, match="misread"):
        best_point(limited)


@pytest.mark.parametrize("cut", [2.0, 1.7], ids=["too loose", "too strict"])
def test_the_judge_catches_a_misread_threshold(mixed, monkeypatch, cut):
    strategy = with_rules(mixed, exclusion(["Ni"], "base", ">", 1.85))
    within = space._within
    monkeypatch.setattr(
        space, "_within", lambda x, low, high: within(x, low, cut if high < 2 else high)
    )
    with pytest.raises(UnsupportedError, match="misread"):
        best_point(strategy)


def test_the_judge_catches_a_lost_category(mixed, monkeypatch):
    lost, real = METALS.index(best_point(mixed).parameters["metal"]), Translation.categories
    monkeypatch.setattr(
        Translation, "categories", lambda t, key, codes: real(t, key, [*{*codes} - {lost}])
    )
    with pytest.raises(UnsupportedError, match="misread"):
        best_point(mixed)


def test_the_judge_catches_a_misread_prediction(monkeypatch):
    noisy = DATA.assign(ph=DATA["ph"] * np.resize([1.5, 1, 0.6], len(DATA)))
    ph = output("ph", objectives.MaximizeObjective())
    strategy = told(noisy, INPUTS, [ph], specs=[spec(INPUTS, ph, **LOG)])
    judged(strategy, "ph")
    monkeypatch.setattr(
        "botorch_palm.integration._bofire.model.is_log_normal", lambda _: False
    )
    with pytest.raises(UnsupportedError, match="own prediction"):
        best_point(strategy)
