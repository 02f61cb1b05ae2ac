"""What all the adapters have in common."""

import pickle
import subprocess
import sys

import pytest
import torch
from botorch.exceptions import UnsupportedError

from botorch_palm import KernelSum, Status
from botorch_palm.integration import Recommendation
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


def test_the_frameworks_own_verdict_has_the_last_word():
    problem = Translation(["x"], {})
    problem.interval("x", 0, 1)
    problem.weigh([1.0], 0.0, True)
    point, result = problem.solve(KernelSum([[0.5]], [2.0], 1.0))
    assert problem.recommendation(result, point, {"y": torch.tensor(2.0)}, True).value == 2
    with pytest.raises(UnsupportedError, match="infeasible"):
        problem.recommendation(result, point, {"y": 2.0}, False)
    with pytest.raises(UnsupportedError, match=r"own prediction gives 2\.1"):
        problem.recommendation(result, point, {"y": 2.1}, True)
    with pytest.raises(TypeError, match="Did you mean 'timeout_sec'"):
        Translation(["x"], {"timeout": 1})
