"""Ax experiments, judged by Ax's own predictions."""

import math
import random

import pytest
from botorch.exceptions import UnsupportedError

pytest.importorskip("ax", reason="needs the frameworks extra")

from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig as Choice
from ax.api.configs import DerivedParameterConfig
from ax.api.configs import RangeParameterConfig as Range
from ax.core.observation import ObservationFeatures
from ax.core.parameter import RangeParameter

from botorch_palm.integration.ax import best_point
from test.integration.ax_campaigns import fit

pytestmark = pytest.mark.filterwarnings("ignore")

PARAMETERS = {
    "a": Range("a", (0, 1), "float"),
    "b": Range("b", (0, 2), "float"),
    "rate": Range("rate", (1e-4, 1), "float", scaling="log"),
    "count": Range("count", (1, 30), "int"),
    "width": Range("width", (2, 256), "int", scaling="log"),
    "step": Range("step", (0, 1), "float", step_size=0.25),
    "fixed": Choice("fixed", ["only"], "str"),
    "size": Choice("size", ["small", "medium", "large"], "str", is_ordered=True),
    "dose": Choice("dose", [0.1, 0.5, 4.0], "float", is_ordered=True),
    "metal": Choice("metal", ["Pd", "Ni", "Cu"], "str", is_ordered=False),
    "stir": Choice("stir", [True, False], "bool"),
}


def measure(point):
    """Return a gain and a cost, whose names sort the other way."""
    numbers = [
        PARAMETERS[name].values.index(x) / 2
        if isinstance(x, str)
        else math.log(1e-3 + x) / 4
        for name, x in point.items()
        if name not in ("a", "total")
    ]
    gain = (
        50
        + 9 * math.sin(5 * point["a"])
        + sum(4 * math.cos(2 * x + n) for n, x in enumerate(numbers))
    )
    return {"gain": gain, "cost": 100 + 40 * point["a"] + 10 * sum(numbers)}


def draw(space, count, seed):
    rng, points = random.Random(seed), []
    while len(points) < count:
        point = {}
        for name, p in space.parameters.items():
            if hasattr(p, "compute"):
                continue
            if hasattr(p, "lower"):
                ends = (
                    (math.log(p.lower), math.log(p.upper))
                    if p.log_scale
                    else (p.lower, p.upper)
                )
                x = math.exp(rng.uniform(*ends)) if p.log_scale else rng.uniform(*ends)
                point[name] = p.cast(round(x) if p.python_type is int else x)
            else:
                point[name] = rng.choice(p.values) if hasattr(p, "values") else p.value
        point |= {
            n: p.compute(point) for n, p in space.parameters.items() if n not in point
        }
        points += [point] * space.check_membership(point)
    return points


def add_trials(client, count, seed):
    for point in draw(client._experiment.search_space, count, seed):
        client.complete_trial(client.attach_trial(point), measure(point))


def campaign(names, objective, constraints=None, limits=None, extra=()):
    client = Client(random_seed=0)
    client.configure_experiment(
        [*(PARAMETERS[n] for n in names), *extra], parameter_constraints=constraints
    )
    client.configure_optimization(objective, limits)
    client.configure_generation_strategy(
        initialization_budget=3, initialize_with_center=False
    )
    add_trials(client, 16, 0)
    return client


def judged(client, **options):
    """Return the best point, and the client's own predictions at feasible points."""
    client.get_next_trials(1)
    trials = len(client._experiment.trials)
    best = best_point(client, **options)
    assert (best.status, len(client._experiment.trials)) == ("optimal", trials)
    own, *others = client.predict(
        [best.parameters, *draw(client._experiment.search_space, 300, 1)]
    )
    assert best.predictions == pytest.approx(
        {name: mean for name, (mean, _) in own.items()}
    )
    return best, others


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "names",
    [
        ["a", "rate", "count"],
        ["a", "step", "fixed", "size", "width"],
        ["a", "metal", "dose", "stir"],
    ],
    ids=" ".join,
)
def test_parameters_in_either_direction(names, sign):
    client = campaign(names, "gain" if sign > 0 else "-gain")
    best, others = judged(client)
    assert best.value == pytest.approx(best.predictions["gain"])
    assert max(sign * other["gain"][0] for other in others) <= sign * best.bound + 1e-9
    for name, parameter in client._experiment.search_space.parameters.items():
        assert type(best.parameters[name]) is parameter.python_type


def test_parameter_constraints_and_a_derived_parameter():
    total = DerivedParameterConfig("total", "a + b", "float")
    client = campaign(
        ["a", "b", "count"], "gain", ["a + b <= 0.7", "count + 20 * a <= 12"], extra=[total]
    )
    best, others = judged(client)
    assert best.parameters["total"] <= 0.7 + 1e-8
    assert max(other["gain"][0] for other in others) <= best.bound


def test_outcome_constraints_with_and_without_confidence():
    client = campaign(["a", "b"], "gain", limits=["cost <= 113"])
    best, others = judged(client)
    assert best.predictions["cost"] == pytest.approx(113)
    assert (
        max(other["gain"][0] for other in others if other["cost"][0] <= 113) <= best.bound
    )
    safe = best_point(client, confidence=0.95, risk_aversion=1)
    assert safe.status == "optimal"
    assert safe.predictions["cost"] < 112.99
    assert safe.value < safe.predictions["gain"] < best.value


def test_weighted_objective():
    best, others = judged(campaign(["a", "b"], "2 * gain - 0.5 * cost"))
    assert best.value == pytest.approx(
        2 * best.predictions["gain"] - 0.5 * best.predictions["cost"]
    )
    assert max(2 * o["gain"][0] - 0.5 * o["cost"][0] for o in others) <= best.bound


def test_the_newest_trials_count_also_after_loading(tmp_path):
    client = campaign(["a", "metal"], "gain")
    stale, _ = judged(client)
    add_trials(client, 8, 2)
    client.save_to_json_file(str(tmp_path / "client.json"))
    loaded = Client.load_from_json_file(str(tmp_path / "client.json"))
    answers = [best_point(source) for source in (client, loaded, client._experiment)]
    assert client.predict([stale.parameters])[0]["gain"][0] == pytest.approx(stale.value)
    # A loaded client's fit ends at slightly other hyperparameters.
    adapters = [fit(c)._generation_strategy.adapter for c in (client, loaded)]
    adapters.append(Generators.BOTORCH_MODULAR(experiment=client._experiment))
    for best, adapter in zip(answers, adapters, strict=True):
        (mean,) = adapter.predict([ObservationFeatures(best.parameters)])[0]["gain"]
        assert best.value == pytest.approx(mean, abs=1e-4)
        assert abs(best.value - stale.value) > 1e-3


def test_refusals():
    with pytest.raises(
        UnsupportedError, match=r"no single best point\. Weigh.*pareto_front"
    ):
        best_point(campaign(["a", "b"], "gain, -cost"))
    branch = Choice(
        "branch", ["x", "y"], "str", is_ordered=False, dependent_parameters={"x": ["a"]}
    )
    client = Client()
    client.configure_experiment([PARAMETERS["a"], branch])
    client.configure_optimization("gain")
    with pytest.raises(UnsupportedError, match="hierarchical"):
        best_point(client)

    class Novel(RangeParameter):
        pass

    client = campaign(["a", "b"], "gain")
    client._experiment.search_space.parameters["b"].__class__ = Novel
    with pytest.raises(UnsupportedError, match="'b', a Novel"):
        best_point(client)
