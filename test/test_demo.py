"""The demo gives the paper's optimum, its caveat, and the constrained answer."""

import subprocess
import sys

import pytest

from botorch_palm import _benzylation


def row(section, name):
    (words,) = (w for w in map(str.split, section.splitlines()) if w[:1] == [name])
    return words[1]


def test_the_demo_proves_both_optima_without_gurobi_or_matplotlib():
    script = (
        "import runpy, sys; sys.modules.update(gurobipy=None, matplotlib=None); "
        "runpy.run_module('botorch_palm', run_name='__main__')"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    paper, constrained = run.stdout.split("\n2. ")
    assert row(paper, "status") == row(constrained, "status") == "optimal"

    assert row(paper, "value") == "-1.4325"
    assert "at least 400, yet the highest measured is 331" in paper
    assert "swing of the model" in paper

    _, impurity, sty = _benzylation.measurements()
    value, best_measured = float(row(constrained, "value")), sty[impurity <= 5].max().item()
    assert value == pytest.approx(246.4, abs=0.5)
    assert best_measured < value < 1.02 * best_measured
    assert float(row(constrained, "impurity")) <= 5
    assert f"within the limit is {best_measured:.0f}" in constrained
