"""Which of Ax's models answers, with which parameters held, and what is refused."""

import inspect
from functools import partial

import numpy as np
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from gpytorch.kernels import MaternKernel

pytest.importorskip("ax", reason="needs the frameworks extra")

from ax.adapter.registry import Cont_X_trans, Generators, MBM_X_trans, Y_trans
from ax.adapter.transforms.relativize import Relativize, RelativizeWithConstantControl
from ax.adapter.transforms.standardize_y import StandardizeY
from ax.adapter.transforms.stratified_standardize_y import StratifiedStandardizeY
from ax.adapter.transforms.task_encode import TaskChoiceToIntTaskChoice
from ax.api.client import Client
from ax.api.configs import DerivedParameterConfig
from ax.api.utils.generation_strategy_dispatch import choose_generation_strategy
from ax.api.utils.structs import GenerationStrategyDispatchStruct
from ax.core.arm import Arm
from ax.core.auxiliary import AuxiliaryExperimentPurpose
from ax.core.auxiliary_source import AuxiliarySource
from ax.core.data import Data
from ax.core.observation import ObservationFeatures
from ax.generation_strategy.best_model_selector import (
    ReductionCriterion,
    SingleDiagnosticBestModelSelector,
)
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generators.torch.botorch_modular.surrogate import ModelConfig, SurrogateSpec
from ax.service.ax_client import AxClient, ObjectiveProperties

from botorch_palm.integration._ax import known
from botorch_palm.integration.ax import best_point
from test.integration.ax_campaigns import (
    AXES,
    campaign,
    fit,
    means,
    measurements,
    points,
    strategy,
    tell,
    transformed,
)
from test.integration.checks import assert_best, assert_complete

pytestmark = pytest.mark.filterwarnings("ignore")

DATA, GRID = measurements(), points(["heat", "base"])
HEAT, BASE = AXES["heat"][0], AXES["base"][0]


@pytest.fixture(autouse=True)
def short_fits(monkeypatch):
    """Kernels of tasks and categories take thousands of steps, which prove nothing here."""
    short = partial(fit_gpytorch_mll, optimizer_kwargs={"options": {"maxiter": 60}})
    monkeypatch.setattr("ax.generators.torch.botorch_modular.utils.fit_gpytorch_mll", short)


def matern(nu):
    config = ModelConfig(covar_module_class=MaternKernel, covar_module_options={"nu": nu})
    return {"surrogate_spec": SurrogateSpec(model_configs=[config])}


def empty(*configs, model=None):
    client = Client(random_seed=0)
    client.configure_experiment(configs)
    client.configure_optimization("gain")
    client.set_generation_strategy(model or strategy())
    return client


def legacy(model, **extra):
    """Return an `AxClient` with data. `extra` has more keys for the parameter `base`."""
    client = AxClient(model, verbose_logging=False)
    client.create_experiment(
        [
            {"name": "heat", "type": "range", "bounds": [20.0, 80.0]},
            {"name": "base", "type": "range", "bounds": [0.0, 2.0], **extra},
        ],
        objectives={"gain": ObjectiveProperties(minimize=False)},
    )
    for row in DATA.to_dict("records"):
        _, trial = client.attach_trial({name: row[name] for name in GRID})
        client.complete_trial(trial, {"gain": row["gain"]})
    return client, means(client.get_model_predictions_for_parameterizations)


def test_every_class_and_option_of_ax_is_translated_or_refused():
    assert_complete(known, "ax.core", "ax.adapter", "ax.generators")
    takers = [*known.ADAPTERS.translated, *known.GENERATORS.translated]
    for taker in *takers, *(kind.gen for kind in known.ADAPTERS.translated):
        assert {*inspect.signature(taker).parameters} - {"self"} <= known.OPTIONS


def test_a_legacy_client_before_and_after_its_fit():
    client, predict = legacy(strategy(**matern(1.5)))
    early = best_point(client)
    assert client.generation_strategy.adapter is None
    assert_best(early, predict, GRID, "gain", tol=1e-3)
    assert_best(best_point(client), predict, GRID, "gain", tol=1e-7)


def test_a_fidelity_is_held_at_its_target_unless_it_is_fixed():
    client, predict = legacy(strategy(), is_fidelity=True, target_value=2.0)
    client.fit_model()
    for fixed, base in (None, 2.0), ({"base": 0.5}, 0.5):
        best = best_point(client, fixed_parameters=fixed)
        assert best.parameters["base"] == base
        assert_best(best, predict, points(GRID, base=base), "gain")


def test_the_selected_one_of_several_models_answers():
    specs = [
        GeneratorSpec(
            Generators.BOTORCH_MODULAR, matern(nu), generator_key_override=f"{nu}"
        )
        for nu in (0.5, 2.5)
    ]
    selector = SingleDiagnosticBestModelSelector(
        "MSE", ReductionCriterion.MEAN, ReductionCriterion.MIN
    )
    node = GenerationNode("both", specs, best_model_selector=selector)
    client = campaign(data=DATA[:12], model=GenerationStrategy(nodes=[node]))
    assert_best(best_point(client), means(client.predict), GRID, "gain", tol=1e-7)
    tell(client, DATA[12:])
    best = best_point(client)
    assert_best(best, means(fit(client).predict), GRID, "gain", tol=1e-2)
    assert node.generator_spec_to_gen_from is specs[1]


def test_the_held_model_answers_a_changed_question_and_stays_as_it_is():
    client = campaign("gain", ["cost <= 3"])
    predict = means(client.predict)
    client.configure_optimization("-cost", ["gain >= 45"])
    client._experiment.search_space["heat"].update_range(upper=50)
    table = GRID.query("heat <= 50")
    before, state = predict(table), torch.get_rng_state()
    best = best_point(client)
    assert best.parameters["heat"] <= 50
    assert_best(best, predict, table, "cost", False, ["gain - 45"])
    tell(client, measurements(seed=1).query("heat <= 50"))
    stored = client._to_json_snapshot()
    assert best_point(client).value != pytest.approx(best.value)
    assert client._to_json_snapshot() == stored
    assert np.array_equal(predict(table), before)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    "model",
    [strategy(Generators.BO_MIXED), strategy(transforms=Cont_X_trans + Y_trans)],
    ids=["mixed", "continuous"],
)
def test_other_encodings(model):
    names = ["heat", "metal", "count"]
    data, rule = measurements(names), "heat + 5 * count <= 90"
    client = campaign(data=data.query(rule), model=model, rules=[rule])
    table = points(names).query(rule)
    assert_best(best_point(client), means(client.predict), table, "gain")


def test_a_task_is_held_and_standardized_by_itself():
    model = transformed(StratifiedStandardizeY, TaskChoiceToIntTaskChoice)
    client = empty(HEAT, AXES["metal"][0], model=model)
    metal = client._experiment.search_space["metal"]
    metal._is_task, metal._target_value = True, "Ni"
    tell(client, measurements(["heat", "metal"], 24))
    predict = means(fit(client).predict)
    for fixed, label in (None, "Ni"), ({"metal": "Cu"}, "Cu"):
        best = best_point(client, fixed_parameters=fixed)
        assert best.parameters["metal"] == label
        assert_best(best, predict, points(["heat", "metal"], metal=label), "gain")


@pytest.mark.parametrize(
    "model",
    [
        strategy(Generators.ST_MTGP),
        transformed(Relativize, StandardizeY),
        transformed(RelativizeWithConstantControl, StandardizeY),
    ],
    ids=["trials as tasks", "relativize", "constant control"],
)
def test_batches_with_a_status_quo(model):
    client = empty(HEAT, BASE, model=model)
    experiment = client._experiment
    experiment.status_quo = Arm({"heat": 51.0, "base": 1.1}, "status_quo")
    for part in DATA[:10], DATA[10:]:
        trial = experiment.new_batch_trial(should_add_status_quo_arm=True)
        arms = [Arm(point) for point in part[[*GRID]].to_dict("records")]
        trial.add_arms_and_weights(arms).mark_running(no_runner_required=True)
        gains = {arm.signature: y for arm, y in zip(arms, part["gain"], strict=True)}
        table = part.iloc[: len(trial.arms), :0].reindex(range(len(trial.arms)))
        table = table.assign(
            arm_name=[arm.name for arm in trial.arms],
            mean=[gains.get(arm.signature, 50.0 + trial.index) for arm in trial.arms],
            sem=1.0,
            trial_index=trial.index,
            metric_name="gain",
            metric_signature="gain",
        )
        experiment.attach_data(Data(df=table))
        trial.mark_completed()
    predict = means(fit(client).predict)
    assert_best(best_point(client), predict, GRID, "gain")


def test_learning_curves_are_read_at_their_last_step():
    client = empty(HEAT, BASE)
    for index, row in enumerate(DATA.to_dict("records")):
        trial, step = client.attach_trial({name: row[name] for name in GRID}), 1 + index % 3
        client.complete_trial(trial, {"gain": row["gain"] + step}, progression=step)
    assert "step" in fit(client)._generation_strategy.adapter.parameters
    assert_best(best_point(client), means(client.predict), GRID, "gain")


def test_transfer_learning():
    client = empty(HEAT, BASE, model=strategy(Generators.BOTL))
    source = campaign(data=DATA[8:].eval("gain = 2 * gain"))._experiment
    purpose = AuxiliaryExperimentPurpose.TRANSFERABLE_EXPERIMENT
    client._experiment.auxiliary_experiments_by_purpose[purpose] = [AuxiliarySource(source)]
    tell(client, DATA[:8])
    predict = means(fit(client).predict)
    assert_best(best_point(client), predict, GRID, "gain")


def test_fixed_parameters_of_every_kind():
    names = ["heat", "rate", "count", "metal", "step"]
    data, rule = measurements(names, 24), "heat + 5 * count <= 90"
    client = campaign(data=data.query(rule), rules=[rule])
    everything = {"heat": 33.3, "rate": 0.02, "count": 6, "metal": "Cu", "step": 0.75}
    for held in [*names][1:], ["heat", "rate", "metal"], names:
        fixed = {name: everything[name] for name in held}
        best = best_point(client, fixed_parameters=fixed)
        assert best.parameters | fixed == best.parameters
        assert type(best.parameters["count"]) is int
        assert_best(best, means(client.predict), points(names, **fixed).query(rule), "gain")
    wrong = {"humidity": 4, "heat": 95, "rate": 0, "count": 2.5, "metal": "Au", "step": 0.3}
    for name, value in wrong.items():
        with pytest.raises(ValueError, match=name):
            best_point(client, fixed_parameters={name: value})
    with pytest.raises(ValueError, match="count"):
        best_point(client, fixed_parameters={"heat": 80, "count": 6})


def test_a_fixed_derived_parameter_ties_its_sources():
    client = empty(HEAT, BASE, DerivedParameterConfig("total", "heat + 10 * base", "float"))
    tell(client, DATA.eval("total = heat + 10 * base"))
    predict = means(fit(client).predict)
    line = GRID.eval("heat = 60 - 10 * base").assign(total=60.0)
    assert_best(best_point(client, fixed_parameters={"total": 60}), predict, line, "gain")


def test_what_the_generator_or_the_space_holds_stays_held():
    held = {"fixed_features": ObservationFeatures({"base": 0.7})}
    client = campaign(model=strategy(for_gen=held))
    assert best_point(client).parameters["base"] == 0.7
    assert best_point(client, fixed_parameters={"base": 1}).parameters["base"] == 1
    client._experiment.disable_parameters_in_search_space({"heat": 33.0})
    assert best_point(client).parameters == {"heat": 33.0, "base": 0.7}


class Novel(StandardizeY):
    pass


SIDE = {"optimizer_kwargs": {"nonlinear_inequality_constraints": [(torch.sum, True)]}}


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (strategy(Generators.THOMPSON), "ThompsonSampler"),
        (strategy(transforms=[*MBM_X_trans, Novel]), "Novel"),
        (strategy(for_gen={"model_gen_options": SIDE}), "nonlinear_inequality_constraints"),
        (strategy(for_gen={"novelty": 1}), "novelty"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_refusals_by_name(model, name):
    client = empty(HEAT, BASE, model=model)
    tell(client, DATA[:5])
    with pytest.raises(UnsupportedError, match=name):
        best_point(client)


def test_a_client_that_is_not_ready():
    with pytest.raises(ValueError, match="no experiment"):
        best_point(Client())
    with pytest.raises(ValueError, match="no data"):
        best_point(empty(HEAT))
    with pytest.raises(TypeError, match="AxClient"):
        best_point(DATA)


def test_the_quality_preset_whose_members_each_warp_the_inputs(monkeypatch):
    def load_samples(model, **_):
        """Compiling NUTS would take half a minute."""
        means = {"mean": 0, "outputscale": 1, "noise": 0.01}
        samples = {name: x * (0.5 + torch.rand(4)) for name, x in means.items()}
        samples |= {name: 0.5 + torch.rand(4, 2) for name in ("lengthscale", "c0", "c1")}
        model.load_mcmc_samples({name: x.double() for name, x in samples.items()})
        model.eval()

    fitting = "ax.generators.torch.botorch_modular.utils.fit_fully_bayesian_model_nuts"
    monkeypatch.setattr(fitting, load_samples)
    preset = GenerationStrategyDispatchStruct(
        method="quality", initialization_budget=3, initialize_with_center=False
    )
    client = campaign(model=choose_generation_strategy(preset))
    assert client._generation_strategy.adapter.botorch_model.pyro_model.use_input_warping
    assert_best(best_point(client), means(client.predict), GRID, "gain")
