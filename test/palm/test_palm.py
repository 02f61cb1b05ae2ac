"""The paper's method, on the real solver."""

import sys
import warnings

import gurobipy as gp
import numpy as np
import pytest
import torch
from botorch.exceptions import BotorchError, BotorchWarning, UnsupportedError
from botorch.exceptions.errors import InfeasibilityError
from gpytorch.kernels import MaternKernel, RBFKernel
from gpytorch.means import LinearMean

from botorch_palm import PalmMean, build_node_miqcp
from botorch_palm import optimize_posterior_mean_global as optimize
from botorch_palm._bounding.bounds.analytic import Analytic
from botorch_palm._palm import miqcp
from botorch_palm._palm.envelopes import build_envelopes, variable
from botorch_palm._problem.profiles import PROFILES
from test.models import fitted, unit_box
from test.problems import KERNELS, random_boxes, random_sum
from test.search.test_spaces import row

each_kernel = pytest.mark.parametrize("kernel", KERNELS)
SOLVER_TOLERANCE = 1e-5


@each_kernel
@pytest.mark.parametrize("segments", [1, 2, 6])
def test_envelopes_enclose_the_kernel(kernel, segments):
    profile = PROFILES[kernel]
    nearest = (3 * torch.rand(300).double() - 1).clamp(min=0).square()
    farthest = nearest + 10 ** (9 * torch.rand(300).double() - 6)
    sq_dist = nearest[:, None].lerp(
        farthest[:, None], torch.linspace(0, 1, 500).double() ** 3
    )
    for sign in (1.0, -1.0):
        weights = torch.full_like(nearest, sign)
        envelopes = build_envelopes(profile, weights, nearest, farthest, segments)
        slack = sign * profile(sq_dist) - envelopes(variable(profile, sq_dist))
        assert slack.min() >= -1e-12
        assert segments < 6 or slack.max() < 0.06
        crossing = (nearest.sqrt() < profile.inflection) & (
            profile.inflection < farthest.sqrt()
        )
        assert (envelopes.knots[crossing] == profile.inflection).any(-1).all()


def miqcp_bound(made, box, **settings):
    ends = torch.cat([box.lower, box.upper])
    with build_node_miqcp(
        made.public(), ends, maximize=False, method=PalmMean(**settings)
    ) as model:
        model.Params.MIPGap = 0
        model.optimize()
        return model.ObjBound


@each_kernel
def test_miqcp_is_between_the_analytic_bound_and_the_minimum(kernel):
    made = random_sum(0, kernel, count=8)
    boxes, gains = random_boxes(0, made, 8, exponents=(-2, 0.5)), []
    for index, analytic in enumerate(Analytic(made.component())(boxes).constant.tolist()):
        box = boxes[index : index + 1]
        minimum = made(made.argmin(box.lower[0].numpy(), box.upper[0].numpy()))
        chain = [
            analytic,
            *(miqcp_bound(made, box, rho=rho) for rho in (0.5, 0.01, 0)),
            minimum,
        ]
        assert np.diff(chain).min() >= -SOLVER_TOLERANCE
        gains.append((chain[-2] - analytic) / (minimum - analytic + 1e-12))
    assert np.median(gains) > 0.8


def test_node_model_is_in_the_outcomes_units_and_can_be_written(tmp_path):
    model, box = fitted(unit_box(2), 10), 0.1 * unit_box(2)
    with build_node_miqcp(model, box, method=PalmMean(rho=0)) as node:
        node.write(str(tmp_path / "node.lp"))
        node.optimize()
        assert -SOLVER_TOLERANCE <= node.ObjBound - optimize(model, box).value < 0.2
    assert "Maximize" in (tmp_path / "node.lp").read_text()


def assert_overlaps(model, bounds, method="palm", **arguments):
    exact = optimize(model, bounds, **arguments)
    result = optimize(model, bounds, method=method, atol=0.02, **arguments)
    sign = 1 if arguments.get("maximize", True) else -1
    assert result.status == "optimal"
    assert sign * (result.bound - exact.value) >= -SOLVER_TOLERANCE
    assert sign * (exact.bound - result.value) >= 0
    return result


@each_kernel
@pytest.mark.parametrize("maximize", [True, False])
def test_both_methods_agree(kernel, maximize, capfd):
    made = random_sum(1, kernel, count=10)
    assert_overlaps(made.public(), made.bounds, maximize=maximize)
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize(
    "settings",
    [
        {"early_stop": False},
        {"root_boxes": 30},
        {"selection": "depth_first", "branching": "longest_relative_edge"},
        {"local_search": False, "segments": 2, "threads": 2},
        {"node_timeout_sec": 0},
    ],
    ids=str,
)
def test_settings(settings):
    made = random_sum(2, "rbf", count=6)
    result = assert_overlaps(
        made.public(), made.bounds, PalmMean(**settings), num_restarts=0
    )
    assert 0.7 < result.history[0].num_nodes / settings.get("root_boxes", 1) <= 1


def test_sums_linear_constraints_and_fixed_features():
    bounds = unit_box(3)
    model = fitted(
        bounds, 8, covar_module=RBFKernel() + MaternKernel(), mean_module=LinearMean(3)
    )
    space = {"fixed_features": {2: 0.3}, "equality_constraints": [row([1, 1, 1], 1)]}
    assert abs(assert_overlaps(model, bounds, **space).candidate.sum() - 1) <= 1e-8
    clash = [row([1, -1, 0], 0.1), row([0, 1, -1], 0), row([-1, 0, 1], 0)]
    with pytest.raises(InfeasibilityError):
        optimize(model, bounds, method="palm", inequality_constraints=clash)


def test_refusals():
    bounds = unit_box(2)
    model = fitted(bounds, 8, covar_module=RBFKernel() * MaternKernel())
    for arguments in (
        {},
        {"discrete_dims": {0: [0, 1]}},
        {"fixed_features_list": [{0: 1}]},
    ):
        with pytest.raises(
            UnsupportedError, match=next(iter(arguments), "products") + ".*auto"
        ):
            optimize(model, bounds, method="palm", **arguments)
    for settings in (
        {"rho": -1},
        {"segments": 0},
        {"root_boxes": 501},
        {"selection": "any"},
    ):
        with pytest.raises(ValueError, match=next(iter(settings))):
            PalmMean(**settings)


def test_a_limited_licence_caps_the_terms_and_warns_once():
    made = random_sum(3, "rbf", dim=1, count=260)
    with miqcp.start_environment() as env:
        if miqcp._variable_limit(env) is None:
            pytest.skip("this Gurobi licence is not size-limited")
    with pytest.warns(BotorchWarning, match="size-limited") as caught:
        result = optimize(made.public(), made.bounds, method=PalmMean(rho=0), rtol=0.3)
    assert len(caught) == 1
    assert result.bound >= optimize(made.public(), made.bounds).value


def test_a_full_licence_is_not_capped(monkeypatch):
    monkeypatch.setattr(miqcp, "_variable_limit", lambda env: None)
    made = random_sum(3, "rbf", dim=1, count=260)
    with warnings.catch_warnings(action="error"):
        model = build_node_miqcp(made.public(), made.bounds, method=PalmMean(rho=0))
    assert model.NumPWLObjVars == 260


@pytest.mark.usefixtures("limits_expected")
def test_failed_nodes_keep_a_valid_bound(monkeypatch, caplog):
    def fail(*arguments):
        raise gp.GurobiError(gp.GRB.Error.OUT_OF_MEMORY, "Out of memory")

    monkeypatch.setattr(miqcp, "_add_terms", fail)
    made = random_sum(1, "rbf")
    result = optimize(
        made.public(), made.bounds, method=PalmMean(early_stop=False), max_nodes=9
    )
    assert optimize(made.public(), made.bounds).value <= result.bound < np.inf
    assert "Out of memory" in caplog.text


def test_own_environment_is_released_and_the_users_is_not(monkeypatch):
    made, started = random_sum(1, "rbf", count=6), []

    def start(real=miqcp.start_environment):
        started.append(real())
        return started[-1]

    monkeypatch.setattr(miqcp, "start_environment", start)
    with pytest.raises(ZeroDivisionError):
        optimize(made.public(), made.bounds, method="palm", callback=lambda state: 1 / 0)
    with pytest.raises(gp.GurobiError):
        gp.Model(env=started[0])
    with gp.Env(params={"OutputFlag": 0}) as env:
        assert_overlaps(made.public(), made.bounds, PalmMean(env=env))
        gp.Model(env=env).dispose()
    assert len(started) == 1


def test_a_bad_licence_or_no_gurobi_points_to_the_default(tmp_path, monkeypatch):
    made = random_sum(1, "rbf")
    (tmp_path / "gurobi.lic").write_text("TYPE=ACADEMIC\nEXPIRATION=2001-01-01\n")
    monkeypatch.setenv("GRB_LICENSE_FILE", str(tmp_path / "gurobi.lic"))
    with pytest.raises(BotorchError, match=r'licence.*method="auto"'):
        optimize(made.public(), made.bounds, method="palm")
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    for name in ("miqcp", "method"):
        monkeypatch.delitem(sys.modules, f"botorch_palm._palm.{name}")
    with pytest.raises(ImportError, match='method="auto"'):
        optimize(made.public(), made.bounds, method="palm")
