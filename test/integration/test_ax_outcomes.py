"""Objectives and limits hold in the user's units, whatever Ax's transforms do."""

from functools import partial

import pytest
from botorch.exceptions import UnsupportedError
from botorch.exceptions.errors import InfeasibilityError

pytest.importorskip("ax", reason="needs the frameworks extra")

from ax.adapter.transforms.add_execution_viability import AddExecutionViability
from ax.adapter.transforms.bilog_y import BilogY
from ax.adapter.transforms.log_y import LogY
from ax.adapter.transforms.power_transform_y import PowerTransformY
from ax.adapter.transforms.standardize_y import StandardizeY
from ax.api.configs import DerivedParameterConfig

from botorch_palm.integration._ax import parameters, predictions
from botorch_palm.integration._translation import Translation
from botorch_palm.integration.ax import alternatives, best_point, pareto_front
from test.integration.ax_campaigns import (
    campaign,
    check,
    check_front,
    fit,
    means,
    measurements,
    points,
    strategy,
    transformed,
)
from test.integration.checks import assert_alternatives, assert_best, assert_front

pytestmark = pytest.mark.filterwarnings("ignore")

DATA, GRID = measurements(), points(["heat", "base"])
LOW, HIGH = DATA["cost"].quantile([0.4, 0.6]).round(2)


@pytest.fixture(scope="module")
def band():
    return campaign("gain", [f"cost <= {HIGH}", f"cost >= {LOW}"])


@pytest.mark.parametrize("seed", range(8, 16))
def test_random_campaigns(seed):
    check(seed)


@pytest.mark.parametrize("seed", range(4))
def test_random_fronts(seed):
    check_front(seed)


@pytest.mark.parametrize("objective", ["gain", "-gain"])
@pytest.mark.parametrize("order", [1, -1])
def test_both_sides_of_a_limit(objective, order):
    """BilogY bends the metric about the last of its two bounds."""
    client = campaign(objective, [f"cost <= {HIGH}", f"cost >= {LOW}"][::order])
    best, limits = best_point(client), [f"{HIGH} - cost", f"cost - {LOW}"]
    assert_best(best, means(client.predict), GRID, "gain", objective == "gain", limits)


def test_confidence_moves_inside_both_sides(band):
    plain, safe = best_point(band), best_point(band, confidence=0.8)
    ((mean, deviation),) = [row["cost"] for row in band.predict([safe.parameters])]
    assert safe.value < plain.value
    assert min(mean - LOW, HIGH - mean) == pytest.approx(0.8416 * deviation, rel=0.1)


@pytest.mark.parametrize("total", ["cost + 2 * waste", "cost - 4 * waste"])
def test_limits_on_a_weighted_sum(total):
    low, high = DATA.eval(total).quantile([0.4, 0.6]).round(2)
    client = campaign("gain", [f"{total} <= {high}", f"{total} >= {low}"])
    limits = [f"{high} - ({total})", f"{total} - {low}"]
    assert_best(best_point(client), means(client.predict), GRID, "gain", True, limits)
    with pytest.raises(UnsupportedError, match="confidence"):
        best_point(client, confidence=0.9)


@pytest.mark.parametrize("objective", ["gain", "-gain"])
@pytest.mark.parametrize(
    ("kind", "config"),
    [(PowerTransformY, {}), (LogY, {}), (LogY, {"match_ci_width": True})],
    ids=["power", "lognormal", "log"],
)
def test_a_skewed_objective_and_limit(kind, config, objective):
    configs = {kind.__name__: {"metrics": ["gain", "cost"], **config}}
    model = transformed(kind, StandardizeY, **configs)
    client = campaign(objective, [f"cost <= {HIGH}", f"cost >= {LOW}"], model=model)
    best, limits = best_point(client), [f"{HIGH} - cost", f"cost - {LOW}"]
    assert_best(best, means(client.predict), GRID, "gain", objective == "gain", limits)
    assert LOW < best_point(client, confidence=0.7).predictions["cost"] < HIGH


def test_limits_that_no_prediction_can_reach():
    logged = {"metrics": ["cost"], "match_ci_width": True}
    model = transformed(LogY, StandardizeY, LogY=logged)
    client = campaign("gain", ["cost >= -1"], model=model)
    assert_best(best_point(client), means(client.predict), GRID, "gain")
    assert best_point(client, confidence=0.9).status == "optimal"
    client.configure_optimization("gain", ["cost <= -1"])
    with pytest.raises(InfeasibilityError, match="cost"):
        best_point(client)


def test_a_lognormal_of_a_bent_metric_is_refused():
    model = transformed(LogY, BilogY, StandardizeY, LogY={"metrics": ["cost"]})
    with pytest.raises(UnsupportedError, match="'cost', a LogY"):
        best_point(campaign("gain", ["cost <= 3"], model=model))


@pytest.mark.parametrize("is_measured", [True, False])
def test_relative_limits(is_measured):
    limits = ["cost + waste <= 0.9 * baseline", "waste >= 0.5 * baseline"]
    client = campaign(
        "gain", ["cost <= 9", "waste <= 9"], model=None if is_measured else strategy()
    )
    client.configure_optimization("gain", limits)
    with pytest.raises(ValueError, match="baseline"):
        best_point(client)
    point, measured = {"heat": 51.0, "base": 1.1}, {"gain": 50, "cost": HIGH, "waste": 0.4}
    client.complete_trial(client.attach_baseline(point), measured)
    predict = means(fit(client).predict)
    base = measured if is_measured else predict(points(point, **point)).iloc[0]
    excesses = [
        f"{0.9 * (base['cost'] + base['waste'])} - cost - waste",
        f"waste - {0.5 * base['waste']}",
    ]
    assert_best(best_point(client), predict, GRID, "gain", True, excesses)
    client.configure_optimization("gain", ["cost - waste >= 1.1 * baseline"])
    with pytest.raises(UnsupportedError, match="cost - waste"):
        best_point(client)


def test_a_relative_threshold_is_a_share_of_the_baseline():
    client = campaign("gain, -cost", ["cost <= 9"])
    client.configure_optimization("gain, -cost", ["cost <= 0.9 * baseline"])
    baseline = client.attach_baseline({"heat": 51.0, "base": 1.1})
    client.complete_trial(baseline, {"gain": 50, "cost": HIGH})
    goals = {"gain": ("gain", True), "cost": ("cost", False)}
    ask, predict = partial(pareto_front, fit(client)), means(client.predict)
    assert assert_front(ask, predict, GRID, goals, (), {"cost": 0.9 * HIGH})


def test_the_range_of_a_derived_parameter_holds_all_its_values():
    data = measurements(["heat", "count", "size"])
    total = DerivedParameterConfig("total", "heat - 10 * count", "float")
    client = campaign(data=data.eval("total = heat - 10 * count"), extra=[total])
    table = points(["heat", "count", "size"]).eval("total = heat - 10 * count")
    found = assert_alternatives(
        partial(alternatives, client), means(client.predict), table, "gain"
    )
    for ranges in found.ranges:
        (cold, hot), (few, many) = ranges["heat"], ranges["count"]
        assert ranges["total"] == pytest.approx((cold - 10 * many, hot - 10 * few))
        assert len(ranges["size"]) == 1


def test_a_derived_range_stops_at_the_parameter_constraints():
    rest = DerivedParameterConfig("rest", "90 - heat - 20 * base", "float")
    data = DATA.eval("rest = 90 - heat - 20 * base").query("rest >= 0")
    client = campaign(data=data, rules=["heat + 20 * base <= 90"], extra=[rest])
    (ranges,) = alternatives(client, within=1e4).ranges
    assert ranges["rest"] == pytest.approx((0, 70))


def test_the_limit_that_ax_adds_for_abandoned_trials():
    client = campaign(model=transformed(AddExecutionViability, StandardizeY))
    first = best_point(client).parameters
    for factor in 0.99, 0.995, 1:
        heat = 20 + factor * (first["heat"] - 20)
        client.mark_trial_abandoned(client.attach_trial(first | {"heat": heat}))
    best, predict = best_point(client), means(fit(client).predict)
    assert_best(best, predict, GRID, "gain", True, ["execution_viable - 0.8"], tol=1e-3)


def test_an_objective_that_ax_misreads_is_refused():
    with pytest.raises(UnsupportedError, match=r"gain\*\*2"):
        best_point(campaign("gain**2 - cost"))


@pytest.mark.parametrize("misreading", ["bilog", "units", "scale"])
def test_a_planted_misreading_is_caught(band, monkeypatch, misreading):
    line, undone = parameters._line, predictions._undone
    module, name, planted = {
        "bilog": (predictions, "_unbend", lambda above, below, y: y / 3),
        "units": (predictions, "_undone", lambda *x: undone(*x) + 0.1),
        "scale": (parameters, "_line", lambda codes, x: line(codes, x + 0.05 * x[-1])),
    }[misreading]
    monkeypatch.setattr(module, name, planted)
    with pytest.raises(UnsupportedError):
        best_point(band)


def test_a_range_that_was_cut_short_is_caught(monkeypatch):
    client, interval = campaign("-cost"), Translation.interval

    def middle(problem, name, lower, upper):
        interval(problem, name, 0.6 * lower + 0.4 * upper, 0.4 * lower + 0.6 * upper)

    monkeypatch.setattr(Translation, "interval", middle)
    with pytest.raises(UnsupportedError, match="the proof rules out"):
        best_point(client)
