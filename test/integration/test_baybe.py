"""BayBE campaigns, judged by BayBE's own predictions."""

import itertools
import pickle
import random

import numpy as np
import pytest
import torch
from botorch.exceptions import UnsupportedError

pytest.importorskip("baybe", reason="needs the frameworks extra")

import attrs
import pandas as pd
from baybe import Campaign, Settings, constraints, kernels, objectives, parameters
from baybe import recommenders as r
from baybe import transformations as t
from baybe.constraints.base import DiscreteConstraint
from baybe.kernels.base import Kernel
from baybe.parameters.base import DiscreteParameter
from baybe.recommenders import BotorchRecommender
from baybe.recommenders.base import RecommenderProtocol
from baybe.searchspace import SearchSpace, SubspaceContinuous, SubspaceDiscrete
from baybe.surrogates import BayesianLinearSurrogate, GaussianProcessSurrogate
from baybe.targets import BinaryTarget, NumericalTarget
from gpytorch.kernels import RBFKernel

from botorch_palm.integration import baybe
from botorch_palm.integration._allow_list import AllowList
from botorch_palm.integration._baybe import surrogate
from botorch_palm.integration._translation import Translation
from botorch_palm.integration.baybe import alternatives, best_point
from test.integration import random_baybe
from test.integration.checks import assert_best, assert_complete, grid, unlisted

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
    campaign.get_surrogate()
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


@random_baybe.short_fits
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
    campaign.get_surrogate()
    best = best_point(campaign, risk_aversion=2)
    points = pd.concat(
        [pd.DataFrame([best.parameters]), draw(campaign.searchspace, 300, 1)],
        ignore_index=True,
    )
    values = campaign.posterior_stats(points) @ [1, -2]
    assert (best.status, best.value) == ("optimal", pytest.approx(values[0]))
    assert values.max() <= best.bound


@random_baybe.short_fits
def test_refusals():
    both = objectives.ParetoObjective([NumericalTarget("yield"), NumericalTarget("cost")])
    with pytest.raises(
        UnsupportedError, match=r"no single best point.*Desirability.*pareto_front"
    ):
        best_point(campaign_on(SHARES, objective=both))
    with pytest.raises(UnsupportedError, match="BayesianLinearSurrogate"):
        best_point(
            campaign_on(SHARES, recommender=BotorchRecommender(BayesianLinearSurrogate()))
        )

    class Novel(constraints.ContinuousLinearConstraint):
        pass

    with pytest.raises(UnsupportedError, match="Novel"):
        best_point(campaign_on(SHARES, [Novel(["a", "b"], "<=", rhs=1)]))
    total = constraints.ContinuousLinearConstraint(["a"], ">=", rhs=1.5, interpoint=True)
    campaign = small(rules=[total])
    with pytest.raises(UnsupportedError, match=r"\['a'\].*interpoint"):
        best_point(campaign)
    with pytest.raises(UnsupportedError, match=r"RandomRecommender.*no surrogate"):
        best_point(small(r.RandomRecommender()))
    campaign = Campaign(METAL, BinaryTarget("works").to_objective())
    campaign.add_measurements(pd.DataFrame({"metal": ["Pd", "Ni"], "works": [0, 1]}))
    with pytest.raises(UnsupportedError, match="'works', a BinaryTarget"):
        best_point(campaign)


A = np.linspace(0, 1, 9)
DATA = pd.DataFrame(
    {"a": A, "metal": np.resize(METAL.values, 9), "purity": 3 + np.sin(5 * A)}
)
LINE = grid(a=np.linspace(0, 1, 101))


def small(recommender=None, extra=(), rules=None, target=None):
    campaign = Campaign(
        SearchSpace.from_product([SHARES[0], *extra], rules),
        (target or NumericalTarget("purity")).to_objective(),
        recommender or BotorchRecommender(),
    )
    campaign.add_measurements(DATA[[*campaign.searchspace.parameter_names, "purity"]])
    return campaign


def using(kernel):
    return BotorchRecommender(GaussianProcessSurrogate(kernel))


def means_of(campaign, recommender=None):
    problem = campaign.searchspace, campaign.objective, campaign.measurements
    gp = recommender.get_surrogate(*problem) if recommender else campaign.get_surrogate()
    return lambda x: gp.posterior_stats(x, ["mean"]).rename(columns=lambda n: n[:-5])


@pytest.mark.parametrize("seed", range(16))
def test_random_campaigns(seed):
    random_baybe.check(seed)


@pytest.mark.parametrize("seed", range(4))
def test_random_fronts(seed):
    random_baybe.check_front(seed)


@random_baybe.short_fits
def test_a_prior_mean_for_each_task():
    task = parameters.TaskParameter("metal", METAL.values, active_values=["Fe", "Ni"])
    preset = BotorchRecommender(GaussianProcessSurrogate.from_preset("BOTORCH"))
    campaign = small(preset, [task])
    priors = campaign.get_surrogate().to_botorch().models[0].mean_module.multitask_mean
    for shift, prior in enumerate(priors.base_means):
        prior.constant = shift
    points = grid(a=LINE["a"], metal=task.active_values)
    assert_best(best_point(campaign), means_of(campaign), points, "purity", tol=1e-8)


def test_fixed_parameters():
    rule = constraints.ContinuousLinearConstraint(["a"], "<=", rhs=0.8)
    campaign = small(extra=[METAL], rules=[rule])
    means = means_of(campaign)
    best = best_point(campaign, fixed_parameters={"metal": "Cu"})
    assert best.parameters["metal"] == "Cu"
    assert_best(best, means, grid(a=LINE["a"], metal=["Cu"]), "purity", limits=["0.8 - a"])
    best = best_point(campaign, fixed_parameters={"a": 0.7})
    assert best.parameters["a"] == 0.7
    assert_best(best, means, grid(a=[0.7], metal=METAL.values), "purity")
    campaign.toggle_discrete_candidates(pd.DataFrame({"metal": ["Fe"]}), exclude=True)
    for name, value in ("b", 0), ("a", 2), ("a", 0.9), ("metal", "Au"), ("metal", "Fe"):
        with pytest.raises(ValueError, match=f"fixed_parameters.*'{name}'"):
            best_point(campaign, fixed_parameters={name: value})


START = r.RandomRecommender()
HOLDERS = {
    r.TwoPhaseMetaRecommender: lambda x: r.TwoPhaseMetaRecommender(START, x, 50),
    r.SequentialMetaRecommender: lambda x: r.SequentialMetaRecommender(
        [START, r.TwoPhaseMetaRecommender(START, x), BotorchRecommender()]
    ),
    r.StreamingSequentialMetaRecommender: lambda x: r.StreamingSequentialMetaRecommender(
        [START, x]
    ),
    r.NaiveHybridSpaceRecommender: lambda x: r.NaiveHybridSpaceRecommender(
        cont_recommender=x
    ),
    BotorchRecommender: lambda x: x,
}


@pytest.mark.parametrize("kind", HOLDERS)
def test_the_surrogate_is_found_in_any_recommender(kind):
    inner = using(kernels.MaternKernel(0.5))
    campaign = small(HOLDERS[kind](inner))
    best = best_point(campaign)
    assert inner._surrogate_model._modeled_quantity_names is None
    assert_best(best, means_of(campaign, inner), LINE, "purity", tol=1e-8)


@pytest.mark.parametrize("is_stream", [False, True])
def test_a_sequence_of_recommenders_is_not_moved_on(is_stream):
    members = [START, using(kernels.MaternKernel(0.5)), BotorchRecommender()]
    sequence = (
        r.StreamingSequentialMetaRecommender(x for x in itertools.cycle(members))
        if is_stream
        else r.SequentialMetaRecommender(members)
    )
    campaign = small(sequence)
    campaign.add_measurements(campaign.recommend(1).assign(purity=3.0))
    best = best_point(campaign)
    assert (sequence._step, sequence._was_used) == (0, True)
    assert_best(best, means_of(campaign), LINE, "purity", tol=1e-8)
    assert sequence.select_recommender(measurements=campaign.measurements) is members[1]


def test_the_users_model_is_used_while_it_is_current_and_never_changed():
    kernel = RBFKernel()
    campaign = small(using(kernel))
    means = means_of(campaign)
    kernel.lengthscale = 0.07  # No fit would give this.
    before = means(LINE)
    assert_best(best_point(campaign), means, LINE, "purity", tol=1e-8)

    def state():
        draws = random.getstate(), np.random.get_state(), torch.get_rng_state().tolist()
        return pickle.dumps(draws), kernel.lengthscale.item()

    campaign.add_measurements(pd.DataFrame({"a": [0.8], "purity": [9.0]}))
    old = state()
    best = best_point(campaign)
    assert state() == old
    pd.testing.assert_frame_equal(means(LINE), before, check_exact=True)
    assert_best(best, means_of(campaign), LINE, "purity")


BELL = t.BellTransformation(3.5, 0.4)
TRANSFORMATIONS = [
    t.IdentityTransformation(),
    t.AffineTransformation(-2, 1),
    t.TwoSidedAffineTransformation(2, -1, 3.2),
    t.AbsoluteTransformation(),
    t.ClampingTransformation(2.5, 3.5),
    t.TriangularTransformation((2, 7), 3),
    t.LogarithmicTransformation(),
    t.ExponentialTransformation(),
    t.PowerTransformation(1.5),
    t.SigmoidTransformation(3, 2),
    t.CustomTransformation(torch.sin),
    BELL,
    BELL | t.PowerTransformation(0.5),
    BELL + t.LogarithmicTransformation(),
    BELL * t.PowerTransformation(-0.5),
]


@pytest.mark.parametrize("transformation", TRANSFORMATIONS, ids=lambda x: type(x).__name__)
def test_transformations(transformation):
    campaign = small(target=NumericalTarget("purity", transformation))
    means = means_of(campaign)
    assert_best(
        best_point(campaign),
        means,
        LINE,
        lambda table: campaign.objective.transform(table, allow_extra=True)["purity"],
    )


def test_a_root_is_minimised_where_it_is_defined():
    target = (NumericalTarget("purity", minimize=True) - 3).power(1.5)
    best = best_point(small(target=target))
    assert best.status == "optimal"
    assert 3 <= best.predictions["purity"] < 3.01


def test_caution_on_an_affine_target():
    campaign = small(target=NumericalTarget("purity", minimize=True) * 2 + 1)
    means = means_of(campaign)

    def goal(table):
        std = campaign.posterior_stats(table[["a"]], ["std"])["purity_std"]
        return -(2 * table["purity"] + 1) - 3 * 2 * std

    assert_best(best_point(campaign, risk_aversion=3), means, LINE, goal)


MATERN = kernels.MaternKernel()
PROVED_KERNELS = [
    kernels.RQKernel(),
    kernels.ScaleKernel(kernels.RBFKernel()),
    MATERN + kernels.LinearKernel(),
    MATERN * kernels.RBFKernel(),
    kernels.PeriodicKernel(),
    kernels.PolynomialKernel(2),
]
REFUSED_KERNELS = [
    kernels.PiecewisePolynomialKernel(),
    kernels.RFFKernel(8),
]


@pytest.mark.parametrize("kernel", PROVED_KERNELS, ids=lambda x: type(x).__name__)
def test_kernels(kernel):
    campaign = small(using(kernel))
    means = means_of(campaign)
    assert_best(best_point(campaign), means, LINE, "purity")


@pytest.mark.parametrize("kernel", REFUSED_KERNELS, ids=lambda x: type(x).__name__)
@random_baybe.short_fits
def test_other_kernels_are_refused_by_name(kernel):
    with pytest.raises(
        UnsupportedError, match=type(kernel).__name__.removesuffix("Kernel")
    ):
        best_point(small(using(kernel)))


def test_single_precision():
    with Settings(use_single_precision_numpy=True, use_single_precision_torch=True):
        hours = parameters.NumericalDiscreteParameter("hours", [0.1, 0.3, 0.7])
        campaign = Campaign(SearchSpace.from_product([SHARES[0], hours]), MAXIMUM)
        data = {"hours": np.resize(hours.values, 9), "yield": DATA["purity"]}
        campaign.add_measurements(DATA[["a"]].assign(**data))
        means = means_of(campaign)
        best = best_point(campaign, fixed_parameters={"hours": 0.3}, atol=1e-3)
        assert best.parameters["hours"] == 0.3
        points = grid(a=LINE["a"], hours=[np.float32(0.3)])
        assert means(points)["yield"].max() == pytest.approx(best.value, abs=2e-3)
        found = alternatives(campaign, within=100, atol=1e-3)
        assert found.ranges == [{"hours": pytest.approx((0.1, 0.7)), "a": (0, 1)}]


@random_baybe.short_fits
def test_discrete_numbers_get_ranges_unless_they_are_tied_to_others():
    hours = parameters.NumericalDiscreteParameter("hours", [1, 2, 4])
    campaign = campaign_on([HEAT, hours])
    assert alternatives(campaign, within=1e3).ranges == [
        {"heat": (20, 80), "hours": (1, 4)}
    ]
    campaign.toggle_discrete_candidates(grid(heat=[40], hours=[2]), exclude=True)
    assert len(alternatives(campaign, within=1e3)) == 11


@random_baybe.short_fits
def test_labels_that_the_model_cannot_tell_apart_share_a_region():
    descriptors = pd.DataFrame({"u": [0.0, 0, 10, 20], "v": [0.0, 1, 10, 20]}, [*"pqrs"])
    ligand = parameters.CustomDiscreteParameter("ligand", descriptors)
    campaign = Campaign(SearchSpace.from_product([SHARES[0], ligand]), MAXIMUM)
    data = {"ligand": np.resize([*"pqrs"], 9), "yield": DATA["purity"]}
    campaign.add_measurements(DATA[["a"]].assign(**data))
    found = alternatives(campaign, within=100)
    assert sorted(x["ligand"] for x in found.ranges) == [("p", "q"), ("r",), ("s",)]
    held = alternatives(campaign, within=100, fixed_parameters={"ligand": "q"})
    assert held.ranges == [{"ligand": ("q",), "a": (0, 1)}]


@pytest.mark.parametrize(
    ("method", "misread"),
    [
        ("linear", lambda real, terms, operator, rhs: None),
        ("linear", lambda real, terms, operator, rhs: real(terms, operator, rhs + 0.3)),
        ("weigh", lambda real, weights, offset, maximize: real(weights, 0.1, maximize)),
        ("weigh", lambda real, weights, offset, maximize: real(weights, 0, not maximize)),
        ("interval", lambda real, name, lower, upper: real(name, lower, upper * 0.55)),
    ],
    ids=[
        "constraint lost",
        "constraint too tight",
        "offset",
        "direction",
        "range too small",
    ],
)
def test_a_misreading_is_caught(monkeypatch, method, misread):
    rule = constraints.ContinuousLinearConstraint(["a"], ">=", rhs=0.5)
    target = NumericalTarget("purity", minimize=method == "interval")
    campaign, real = small(rules=[rule], target=target), getattr(Translation, method)
    campaign.get_surrogate()
    assert best_point(campaign).status == "optimal"
    monkeypatch.setattr(
        Translation, method, lambda self, *args: misread(real.__get__(self), *args)
    )
    with pytest.raises(UnsupportedError):
        best_point(campaign)


def test_a_lost_category_is_caught(monkeypatch):
    campaign, real = small(extra=[METAL]), Translation.table
    campaign.add_measurements(DATA.assign(metal="Ni", purity=DATA["purity"] + 1))
    campaign.get_surrogate()
    assert best_point(campaign).parameters["metal"] == "Ni"
    monkeypatch.setattr(
        Translation,
        "table",
        lambda self, names, rows: real(self, names, rows[rows["metal_Ni"] == 0]),
    )
    with pytest.raises(UnsupportedError, match="misread"):
        best_point(campaign)


def test_every_class_is_translated_or_refused():
    packages = [
        f"baybe.{name}"
        for name in (
            "constraints",
            "kernels",
            "objectives",
            "parameters",
            "recommenders",
            "surrogates",
            "targets",
            "transformations",
        )
    ]
    assert_complete(baybe, *packages)
    assert_complete(surrogate)
    tested = [*PROVED_KERNELS, *REFUSED_KERNELS, MATERN, kernels.RBFKernel()]
    on_tasks = ["IndexKernel", "PositiveIndexKernel"]
    without_models = [
        "Random",
        "FPS",
        "GaussianMixtureClustering",
        "KMeansClustering",
        "PAMClustering",
    ]
    in_the_table = [
        *("Batch", "Cardinality", "Custom", "Dependencies", "Exclude", "LinkedParameters"),
        *("NoLabelDuplicates", "PermutationInvariance", "Product", "Sum"),
    ]
    for known in (
        AllowList(t.Transformation, [*map(type, TRANSFORMATIONS)]),
        AllowList(Kernel, [*map(type, tested), kernels.LinearKernel], on_tasks),
        AllowList(
            RecommenderProtocol, HOLDERS, [f"{n}Recommender" for n in without_models]
        ),
        AllowList(DiscreteConstraint, [], [f"Discrete{n}Constraint" for n in in_the_table]),
        AllowList(
            DiscreteParameter,
            [*map(type, random_baybe.DISCRETE), parameters.SubstanceParameter],
        ),
    ):
        assert not unlisted(known)


def test_every_option_is_known():
    """A new field could change what one of these classes means."""
    known = {
        Campaign: "searchspace objective recommender allow_recommending_already_measured "
        "allow_recommending_already_recommended allow_recommending_pending_experiments",
        SearchSpace: "discrete continuous",
        SubspaceDiscrete: "parameters exp_rep empty_encoding constraints comp_rep",
        SubspaceContinuous: "parameters constraints_lin_eq constraints_lin_ineq "
        "constraints_nonlin",
        parameters.NumericalContinuousParameter: "name metadata bounds",
        constraints.ContinuousLinearConstraint: "parameters operator coefficients rhs "
        "interpoint",
        constraints.ContinuousCardinalityConstraint: "parameters min_cardinality "
        "max_cardinality relative_threshold",
        NumericalTarget: "name metadata transformation minimize",
        objectives.SingleTargetObjective: "metadata target",
        objectives.DesirabilityObjective: "metadata targets weights scalarizer "
        "require_normalization as_pre_transformation",
    }
    for kind, names in known.items():
        assert {field.alias for field in attrs.fields(kind) if field.init} == {
            *names.split()
        }
