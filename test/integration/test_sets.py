"""Fronts and alternatives, as all the adapters give them."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import OptimizationWarning, UnsupportedError
from botorch.exceptions.errors import InfeasibilityError
from matplotlib import pyplot as plt

from botorch_palm._search.tree import Tree
from botorch_palm.integration._statement import Objective, Statement
from botorch_palm.integration._study import Study
from botorch_palm.integration._translation import Translation
from botorch_palm.plotting import plot_front, plot_regions
from test.integration.checks import assert_alternatives, assert_front, grid
from test.models import fitted, predict, unit_box

METALS = np.array(["Pd", "<i>Ni</i>"])
POINTS = grid(x=np.linspace(0, 1, 101), metal=METALS)
GOALS = {"gain": ("gain", True), "cost": ("cost", False)}


@pytest.fixture(scope="module")
def model():
    return fitted(unit_box(2), outputs=2)


def means(model, points):
    x = np.column_stack([points["x"], points["metal"] == METALS[1]])
    return pd.DataFrame(predict(model, torch.tensor(x)).numpy(), columns=[*GOALS])


def study(model, count=2, codes=(0, 1), offset=0.0):
    """Return a study with so many of the goals. The last two arguments can misread it."""
    translation, objectives = Translation(["x", "metal"]), []
    translation.interval("x", 0, 1)
    translation.categories("metal", codes)
    for weights, (name, maximize) in zip(np.eye(2)[:count], GOALS.values(), strict=False):
        translation.weigh(weights, offset, maximize)
        objectives.append(Objective(name, maximize, {name: 1.0}))
    statement = Statement(
        lambda columns: columns | {"metal": METALS[columns["metal"].astype(int)]},
        partial(means, model),
        None,
        lambda points: points["x"] <= 1,
        objectives,
        moves=[{"metal": code, "x": x} for code in (0, 1) for x in (0, 0.3, 0.7, 1)],
    )
    return Study(model, translation, statement)


def test_a_front_is_a_table_that_can_be_thinned_stored_and_drawn(model):
    ask = partial(study(model).pareto_front, {"atol": {"cost": 0.001, "gain": 0.005}})
    front = assert_front(ask, partial(means, model), POINTS, GOALS)
    assert front.gap["cost"] <= 0.001 < front.gap["gain"] <= 0.005
    assert list(front.to_frame()) == ["x", "metal", "gain", "cost"]
    assert len(front.to_frame()) == len(front) > repr(front).count("Ni</i>") == 8
    assert "in cost" in repr(front)
    few = pickle.loads(pickle.dumps(front)).thinned(5).thinned(2)
    assert (len(few), few.status) == (2, "thinned")
    assert all(point in front.parameters for point in few.parameters)
    (ax,) = plot_front(few, front.to_frame())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("gain", "cost")
    assert np.array_equal(ax.lines[-1].get_ydata(), front.to_frame()["cost"])
    plt.close("all")


def test_each_category_has_its_own_regions(model):
    found = study(model, 1).alternatives({"within": 100})
    assert [ranges["x"] for ranges in found.ranges] == [(0, 1)] * 2
    assert {ranges["metal"] for ranges in found.ranges} == {(x,) for x in METALS}
    assert list(found.to_frame())[-2:] == ["x range", "metal range"]
    assert "[0, 1]" in repr(found)
    assert "<i>" not in found._repr_html_()
    assert {x.get_text() for x in plot_regions(found)[1].get_xticklabels()} == {*METALS}
    plt.close("all")
    with pytest.raises(ValueError, match="Only a Pareto front"):
        found.thinned(1)


def test_ranges_are_as_tight_as_the_resolution(model):
    def ask(within):
        return study(model, 1).alternatives({"within": within, "resolution": 0.001})

    found = assert_alternatives(ask, partial(means, model), POINTS, "gain")
    is_good = means(model, POINTS)["gain"].rank(pct=True) > 0.8
    width = sum(upper - lower for lower, upper in (ranges["x"] for ranges in found.ranges))
    assert width == pytest.approx(is_good.sum() / 100, abs=0.02 * len(found))


def test_a_reference_point_is_given_by_name_and_overrides_a_threshold(model):
    own, middle = study(model), means(model, POINTS).median()
    gain, cost = own.statement.objectives
    stated = replace(own.statement, objectives=[replace(gain, threshold=99.0), cost])
    own = replace(own, statement=stated)
    with pytest.raises(InfeasibilityError, match=r"thresholds \{'gain': 99"):
        own.pareto_front({})
    ask = partial(own.pareto_front, {"ref_point": middle})
    assert assert_front(ask, partial(means, model), POINTS, GOALS, (), dict(middle))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"atol": {"gain": 0.1}}, ValueError, "atol needs a number for .'cost'"),
        ({"ref_point": {"Cost": 1}}, ValueError, "Did you mean 'cost'"),
        ({"ref_point": [1, 2, 3]}, ValueError, "each of the 2 objectives"),
        ({"rtol": 0.1}, TypeError, "'rtol' is unknown"),
        ({"maximize": False}, TypeError, "'maximize' is unknown"),
    ],
)
def test_bad_keywords_are_named(model, options, error, message):
    with pytest.raises(error, match=message):
        study(model).pareto_front(options)


def test_each_question_passes_workers_on(model):
    one, two = study(model, 1), study(model)
    for ask, own in (
        (one.best_point, {}),
        (one.alternatives, {"within": 1}),
        (two.pareto_front, {}),
    ):
        assert ask({"workers": 1, **own}).status == "optimal"
        with pytest.raises(ValueError, match="workers"):
            ask({"workers": 0, **own})


def test_the_advice_at_a_limit_has_the_frameworks_names(model):
    with pytest.warns(OptimizationWarning, match=r"[Nn]arrow.*\bx\b"):
        study(model, 1).best_point({"max_nodes": 3, "atol": 1e-7})


def test_a_question_that_does_not_fit_points_to_one_that_does(model):
    with pytest.raises(ValueError, match="Use best_point"):
        study(model, 1).pareto_front({})
    with pytest.raises(UnsupportedError, match="pareto_front"):
        study(model).alternatives({"within": 1})


def questions(model, **misreading):
    return [
        partial(study(model, 2, **misreading).pareto_front, {}),
        partial(study(model, 1, **misreading).alternatives, {"within": 100}),
    ]


def test_the_framework_judges_fronts_and_regions(model):
    for ask in questions(model, offset=0.1):
        with pytest.raises(UnsupportedError, match="own prediction gives"):
            ask()
    best = study(model, 1).best_point({}).parameters["metal"]
    for ask in questions(model, codes=np.flatnonzero(best != METALS)):
        with pytest.raises(UnsupportedError, match="misread"):
            ask()


def test_an_interrupt_carries_recommendations(model, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Tree, "step", interrupted)
    for ask in questions(model):
        with pytest.raises(KeyboardInterrupt) as caught:
            ask()
        assert caught.value.result.status == "stopped"
        assert caught.value.result.parameters[0]["metal"] in METALS
