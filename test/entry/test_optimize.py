"""The entry point's contract."""

import dataclasses
import io
import logging
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import gpytorch
import numpy as np
import pytest
import threadpoolctl
import torch
from botorch.acquisition import PosteriorMean, UpperConfidenceBound
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import InputDataError, OptimizationWarning, UnsupportedError
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf

from botorch_palm import KernelSum, Status
from botorch_palm import optimize_posterior_mean_global as optimize
from botorch_palm._driver import monitor
from test.models import assert_proves, data, fit, fitted, predict, unit_box

UNIT = unit_box(3)


@pytest.fixture(scope="module")
def model():
    return fitted(UNIT, 40)


@pytest.fixture(scope="module")
def result(model):
    return optimize(model, UNIT)


@pytest.mark.parametrize("maximize", [True, False])
def test_drop_in(model, maximize):
    transform = ScalarizedPosteriorTransform(UNIT.new_tensor([-2.0]), offset=1.0)
    acquisition = PosteriorMean(model, transform, maximize=maximize)
    keywords = {"q": 1, "num_restarts": 20, "raw_samples": 512, "options": {"maxiter": 99}}
    guess, guessed = optimize_acqf(acq_function=acquisition, bounds=UNIT, **keywords)
    for found in (
        optimize(acq_function=acquisition, bounds=UNIT, **keywords, sequential=True),
        optimize(
            acquisition, UNIT, *keywords.values(), None, None, None, None, None, None, True
        ),
    ):
        candidate, value = found
        assert (candidate.shape, candidate.dtype) == (guess.shape, guess.dtype)
        assert (value.shape, value.dtype) == (guessed.shape, guessed.dtype)
        assert guessed - 1e-6 <= value <= found.bound
        assert value.item() == pytest.approx(acquisition(candidate[None]).item())


def test_result_is_frozen_picklable_and_readable(result):
    assert result.status is Status.OPTIMAL
    assert result.gap == abs(result.bound - result.value)
    assert (len(result), result[0] is result.candidate) == (2, True)
    assert result.history[-1] == (
        result.runtime,
        result.num_nodes,
        result.value,
        result.bound,
    )
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.bound = 0
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert "optimal" in repr(result)
    assert "advice" not in result._repr_html_()
    result.candidate.clone().requires_grad_().sum().backward()
    assert not result.candidate.is_inference()


def test_tolerances(model):
    scale = float(data(UNIT, 40)[1].std())
    assert 1e-5 * scale < optimize(model, UNIT).gap <= 1e-4 * scale
    assert optimize(model, UNIT, atol=1e-8).gap <= 1e-8
    loose = optimize(model, UNIT, atol=0, rtol=0.05)
    assert (loose.status, bool(1e-3 < loose.gap <= 0.05 * loose.value)) == ("optimal", True)


@pytest.mark.parametrize(
    ("limit", "status"),
    [({"max_nodes": 1}, "node_limit"), ({"timeout_sec": 0}, "time_limit")],
)
def test_a_limit_warns_once_and_keeps_a_valid_bound(model, result, limit, status):
    with pytest.warns(OptimizationWarning, match=f"{status}.*gap.*Raise") as caught:
        limited = optimize(model, UNIT, **limit)
    assert (limited.status, len(caught), caught[0].filename) == (status, 1, __file__)
    assert result.value <= limited.bound < torch.inf
    assert next(iter(limit)) in repr(limited)


@pytest.mark.filterwarnings("error")
def test_callback_sees_states_and_can_stop():
    box = unit_box(6)  # With three inputs, one batch is enough.
    model, states = fitted(box, 80), []
    result = optimize(model, box, callback=states.append)
    assert len(states) > 1
    for state in states:
        assert state.bound >= result.value
        assert state.value.item() == pytest.approx(predict(model, state.candidate).item())
    assert optimize(model, box, callback=lambda state: True).status == "stopped"


def global_state():
    return (
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),
        torch.get_num_threads(),
        [pool["num_threads"] for pool in threadpoolctl.threadpool_info()],
        torch.get_default_dtype(),
        torch.is_grad_enabled(),
        torch.is_inference_mode_enabled(),
        gpytorch.settings.fast_pred_var.is_default(),
        gpytorch.settings.debug.is_default(),
    )


def test_repeatable_from_any_mode_or_thread_and_leaves_no_trace(result):
    model = fitted(UNIT, 40)
    before = global_state()

    def interrupt(state):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        optimize(model, UNIT, callback=interrupt)
    results = [
        mode()(optimize)(model, UNIT) for mode in (torch.inference_mode, torch.no_grad)
    ]
    with ThreadPoolExecutor(2) as pool:
        results += pool.map(lambda _: optimize(model, UNIT), range(6))
    assert global_state() == before
    for other in results:
        torch.testing.assert_close(other.candidate, result.candidate)
        assert other.num_nodes == result.num_nodes
    x = UNIT.clone().requires_grad_()
    model.posterior(x).mean.sum().backward()
    assert x.grad.any()


@pytest.mark.parametrize(
    "bounds",
    [
        UNIT.tolist(),
        UNIT.numpy(),
        UNIT.long(),
        UNIT.float(),
        list(UNIT),
        [(0, 0, 0), (1, 1, 1)],
    ],
)
def test_forms_of_bounds(model, result, bounds):
    assert torch.equal(optimize(model, bounds).candidate, result.candidate)
    assert torch.equal(UNIT, unit_box(3))


@pytest.mark.parametrize(
    "bounds",
    [
        [[0, 0.3, 0], [1, 0.3, 1]],
        [[0.1, 0.2, 0.3]] * 2,
        [[50] * 3, [51] * 3],
        [[-500] * 3, [500] * 3],
    ],
    ids=["zero width", "one point", "far away", "very wide"],
)
def test_odd_boxes(model, bounds):
    assert_proves(model, UNIT.new_tensor(bounds))


def test_every_column_fixed(model):
    candidate, value = optimize(
        model, UNIT, fixed_features={0: 0.1, 1: torch.tensor(1), -1: 0.7}
    )
    assert candidate.tolist() == [[0.1, 1.0, 0.7]]
    assert value.item() == pytest.approx(predict(model, candidate).item())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["one point", "constant", "zero", "tiny", "offset"])
def test_odd_outcomes(name):
    x, y = data(UNIT, 1 if name == "one point" else 20)
    y = {"constant": 0 * y + 0.1, "zero": 0 * y, "tiny": 1e-9 * y, "offset": y + 1e9}.get(
        name, y
    )
    results = assert_proves(
        fit(SingleTaskGP(x, y)), UNIT, slack=1e-6 if name == "offset" else 1e-12
    )
    assert name != "tiny" or results[0].gap <= 1e-4 * y.std()


def equality(*parts):
    return {"equality_constraints": [parts]}


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"bounds": UNIT.flip(0)}, ValueError, "Swap"),
        ({"bounds": UNIT.T}, ValueError, "transpose"),
        ({"bounds": UNIT[:, :2]}, ValueError, "2 columns, but the model takes 3"),
        ({"bounds": unit_box(4)}, ValueError, "4 columns, but the model takes 3"),
        ({"bounds": UNIT * torch.nan}, ValueError, "NaN"),
        ({"bounds": [[0, 0, 0], [1, 1]]}, ValueError, "regular shape"),
        ({"bounds": [[0, 0, 0], [1, np.inf, 1]]}, ValueError, "Column 1 .* infinite"),
        ({"bounds": None}, TypeError, "bounds is missing"),
        ({"model": "gp"}, TypeError, "fitted model"),
        ({"fixed_features": {0: 1.5}}, ValueError, "outside its bounds"),
        ({"fixed_features": {3: 0.5}}, ValueError, "columns 0 to 2"),
        ({"fixed_features": {0: np.nan}}, ValueError, "finite"),
        ({"fixed_features": {0: None}}, ValueError, "numbers"),
        ({"fixed_features": {2: 0.1, -1: 0.2}}, ValueError, "two values"),
        (
            {"fixed_features": {0: 0}, "fixed_features_list": [{0: 1}]},
            ValueError,
            "disagree",
        ),
        ({"fixed_features_list": []}, ValueError, "at least one"),
        ({"discrete_dims": {0: []}}, ValueError, "at least one"),
        ({"cat_dims": [0]}, TypeError, "dict"),
        ({"cat_dims": {0: [0]}, "discrete_dims": {0: [0]}}, ValueError, "twice"),
        (equality([0, 1], [1.0], 1), ValueError, "one finite coefficient"),
        (equality([0, 5], [1.0, 1.0], 1), ValueError, "column 5"),
        (equality([[1, 1]], [1.0], 1), UnsupportedError, "2-D indices"),
        (
            {"outcome_constraints": (torch.ones(1, 2), torch.ones(1, 1))},
            ValueError,
            "k x 1",
        ),
        ({"posterior_transform": abs}, UnsupportedError, "Scalarized"),
        ({"atol": -1}, ValueError, "atol"),
        ({"rtol": np.nan}, ValueError, "rtol"),
        ({"timeout_sec": -1}, ValueError, "timeout_sec"),
        ({"max_nodes": 2.5}, ValueError, "whole number"),
        ({"maximize": "no"}, TypeError, "True or False"),
        ({"maximise": True}, TypeError, "Did you mean 'maximize'"),
        ({"method": "best"}, ValueError, "auto"),
        ({"callback": 3}, TypeError, "callback"),
        ({"executor": 4}, TypeError, "Executor"),
        ({"q": 2}, UnsupportedError, "q=1"),
        ({"post_processing_func": torch.round}, UnsupportedError, "discrete_dims"),
        ({"nonlinear_inequality_constraints": [abs]}, TypeError, "function, True"),
        (
            {"nonlinear_inequality_constraints": [(lambda x: 1.0, True)]},
            TypeError,
            "tensor",
        ),
        ({"objective": 3}, TypeError, "objective must be a function"),
        ({"objective": lambda Y, X: X}, UnsupportedError, "3 values"),
        ({"cardinality_constraints": [[0, 1]]}, ValueError, "indices, at_most"),
        ({"cardinality_constraints": [([0, 0], 1)]}, ValueError, "only once"),
        (
            {"cardinality_constraints": [([0, 1], 1, 2, 0.1)]},
            ValueError,
            "more than at_most",
        ),
        ({"cardinality_constraints": [([0, 1], 1, 1, 0.0)]}, ValueError, "positive"),
        ({"choices": [[0.0, 1.0]]}, ValueError, "n x 3"),
        ({"choices": [[0.0, 1.0, np.nan]]}, ValueError, "NaN"),
        ({"X_avoid": [[0.0, 1.0, 0.0]]}, UnsupportedError, "continuous"),
        ({"generater": None}, TypeError, "Unknown keyword"),
        ({"return_best_only": False}, UnsupportedError, "best point"),
    ],
)
def test_bad_input(model, arguments, error, message):
    with pytest.raises(error, match=message):
        optimize(**({"model": model, "bounds": UNIT} | arguments))


def test_bad_acquisition_functions(model):
    with pytest.raises(UnsupportedError, match="UpperConfidenceBound"):
        optimize(UpperConfidenceBound(model, 0.1), UNIT)
    with pytest.raises(ValueError, match="contradicts"):
        optimize(PosteriorMean(model), UNIT, maximize=False)


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ({"centers": [0.0, 1.0]}, ValueError),
        ({"weights": [1.0]}, ValueError),
        ({"weights": [1.0, np.nan]}, InputDataError),
        ({"lengthscale": [1.0, 1.0]}, ValueError),
        ({"lengthscale": 0.0}, InputDataError),
        ({"kernel": "periodic"}, UnsupportedError),
    ],
)
def test_bad_kernel_sums(arguments, error):
    good = {"centers": [[0.0], [1.0]], "weights": [1.0, 2.0], "lengthscale": 1.0}
    with pytest.raises(error, match=next(iter(arguments))):
        KernelSum(**(good | arguments))


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "quiet_seconds", "shown"),
    [
        (Terminal, None, 0, True),
        (Terminal, None, 1e9, False),
        (Terminal, False, 0, False),
        (io.StringIO, None, 0, False),
        (io.StringIO, True, 1e9, True),
    ],
)
def test_progress(model, monkeypatch, stream, progress, quiet_seconds, shown):
    monkeypatch.setattr(monitor, "_QUIET_SECONDS", quiet_seconds)
    monkeypatch.setattr(sys, "stderr", stream())
    optimize(model, UNIT, progress=progress)
    text = sys.stderr.getvalue()
    assert (
        all(word in text for word in ("value", "bound", "gap", "boxes"))
        if shown
        else not text
    )


def test_details_go_to_logging(model, caplog):
    with caplog.at_level(logging.DEBUG, "botorch_palm"):
        optimize(model, UNIT)
    assert "boxes open" in caplog.text
