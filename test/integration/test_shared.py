"""What all the adapters have in common."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from botorch.exceptions import UnsupportedError

from botorch_palm import KernelSum, Status
from botorch_palm._search.tree import Tree
from botorch_palm.integration import Recommendation
from botorch_palm.integration._allow_list import AllowList
from botorch_palm.integration._fixed import Interval, read_fixed
from botorch_palm.integration._statement import Limit, Objective, Statement
from botorch_palm.integration._study import Study
from botorch_palm.integration._translation import Translation

PACKAGES = ["ax", "baybe", "bofire", "sklearn"]


def test_no_framework_is_imported_and_a_missing_one_names_its_extra():
    script = f"""
import sys
sys.modules.update(dict.fromkeys({PACKAGES}))
import botorch_palm.integration
for name in {PACKAGES}:
    try:
        getattr(botorch_palm.integration, name)
    except ImportError as error:
        print(error)
"""
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    for name in PACKAGES:
        assert f'pip install ".[{name}]"' in run.stdout


def test_a_recommendation_reads_well_and_names_stay_text():
    point = {"<b>time</b>": 1.23456789, "$a$ & $b$": "<i>"}
    made = Recommendation(point, {"yield": 59.03}, 59.03, 59.030004, 4e-6, Status.OPTIMAL)
    assert "<b>time</b>: 1.23457" in repr(made)
    assert "predicted yield: 59.03" in repr(made)
    assert "59.030004" in repr(made)
    assert "<b>" not in made._repr_html_()
    assert "<i>" not in made._repr_html_()
    assert pickle.loads(pickle.dumps(made)) == made


ALLOWED = {
    "heat": [Interval(20, 80)],
    "count": [Interval(1, 9, digits=0)],
    "dose": [0.0, Interval(1, 2)],
    "share": np.arange(5) * 0.1,
    "metal": ["Pd", "1"],
    "stirred": [False, True],
}


@pytest.mark.parametrize(
    ("name", "given", "held"),
    [
        ("heat", 20, 20.0),
        ("heat", np.float32(20.1), 20.1),
        ("heat", torch.tensor([30.5]), 30.5),
        ("count", 3, 3.0),
        ("dose", 0, 0.0),
        ("share", 0.3, 3 * 0.1),
        ("metal", np.str_("Pd"), "Pd"),
        ("stirred", np.True_, True),
    ],
)
def test_a_fixed_value_becomes_the_frameworks_own(name, given, held):
    (found,) = read_fixed({name: given}, ALLOWED).values()
    assert (found, type(found)) == (held, type(held))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("heat", x) for x in (80.001, np.nan, np.inf, "30", None, [30, 40], np.ones(2))),
        *(("count", x) for x in (2.5, 10, True)),
        ("dose", 0.5),
        ("share", 0.30001),
        ("metal", 1),
        ("stirred", "True"),
        ("humidity", 40),
    ],
)
def test_an_impossible_fixed_value_is_named(name, value):
    with pytest.raises(ValueError, match=f"fixed_parameters.*'{name}'"):
        read_fixed({name: value}, ALLOWED)


def test_fixed_parameters_are_given_by_name():
    with pytest.raises(ValueError, match="Did you mean 'heat'"):
        read_fixed({"Heat": 30}, ALLOWED)
    with pytest.raises(TypeError, match="name: value"):
        read_fixed([("heat", 30)], ALLOWED)


def test_an_allow_list_refuses_a_subclass_by_name():
    numbers = AllowList(object, [int], advice="Use an int.")
    numbers.check(1, "The count")
    with pytest.raises(UnsupportedError, match=r"The count, a bool, .* Use an int"):
        numbers.check(True, "The count")


def bump(shift=0.0, most=None, allows=lambda x: x <= 1, is_translated=True):
    """Return a study of `2 exp(-(x - 0.5)² / 2)`, whose framework may see it otherwise."""
    translation = Translation(["x"])
    translation.interval("x", 0, 1)
    translation.weigh([1.0], 0.0, True)
    if most is not None and is_translated:
        translation.curved_limit(lambda Y: Y[..., 0] ** 2 - most**2)
    statement = Statement(
        dict,
        lambda point: {"y": 2 * np.exp(-((point["x"] - 0.5) ** 2) / 2) + shift},
        None,
        lambda point: allows(point["x"]),
        [Objective("y", True, {"y": 1.0})],
        [] if most is None else [Limit({"y": 1.0}, most, scale=0.1)],
    )
    return Study(KernelSum([[0.5]], [2.0], 1.0), translation, statement)


def test_the_frameworks_own_verdict_has_the_last_word():
    assert bump().best_point({}).value == pytest.approx(2)
    assert bump(most=1.9).best_point({}).predictions == {"y": pytest.approx(1.9, abs=1e-4)}
    with pytest.raises(UnsupportedError, match="own prediction gives"):
        bump(shift=0.1).best_point({})
    for study in bump(allows=lambda x: x <= 0.2), bump(most=1.9, is_translated=False):
        with pytest.raises(UnsupportedError, match="infeasible"):
            study.best_point({})


def test_an_interrupt_carries_a_recommendation(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Tree, "step", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        bump().best_point({})
    assert caught.value.result.parameters == {"x": pytest.approx(0.5, abs=1e-3)}


def test_keywords_are_refused_in_the_adapters_words():
    with pytest.raises(TypeError, match="Did you mean 'timeout_sec'"):
        bump().best_point({"timeout": 1})
    with pytest.raises(ValueError, match="limits on outcomes, and there are none"):
        bump().best_point({"confidence": 0.9})
    with pytest.raises(UnsupportedError, match="confidence cannot"):
        bump(most=1.9).best_point({"confidence": 0.9})
