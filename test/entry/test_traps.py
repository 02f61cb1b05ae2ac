"""Inputs on which it is easy to prove another problem than the user's."""

import inspect
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import botorch
import gpytorch
import pytest
import torch
from botorch.acquisition import PosteriorMean
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, MultiTaskGP, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.contextual_multioutput import LCEMGP
from botorch.models.transforms.input import (
    NumericToCategoricalEncoding,
    OneHotToNumeric,
    Round,
    Warp,
)
from botorch.models.transforms.outcome import StratifiedStandardize
from botorch.optim import optimize_acqf
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch import kernels, means
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_palm import KernelSum, PalmMean, optimize_posterior_mean_global

F64 = torch.float64
optimize = partial(optimize_posterior_mean_global, timeout_sec=None, max_nodes=200_000)
pytestmark = pytest.mark.filterwarnings("ignore")


def _box(d, dtype=F64):
    return torch.tensor([[0.0] * d, [1.0] * d], dtype=dtype)


def _data(n=20, d=2, seed=0):
    torch.manual_seed(seed)
    x = torch.rand(n, d, dtype=F64)
    return x, (5 * x).sin().sum(-1, keepdim=True) + 0.02 * torch.randn(n, 1, dtype=F64)


def _fit(model, steps=30):
    mll = ExactMarginalLogLikelihood(model.likelihood, model).train()
    fit_gpytorch_mll_scipy(mll, options={"maxiter": steps})
    return model.eval()


def _grid(*fixed, dtype=F64):
    axis = torch.linspace(0, 1, 31, dtype=dtype)
    grid = torch.cartesian_prod(axis, axis)
    return torch.cat([grid, grid.new_tensor(fixed).expand(len(grid), -1)], -1)


def _right(model, bounds, points=None, tol=1e-6, maximize=True, **keywords):
    """`value` is the posterior mean at the candidate, and no point beats `bound`."""
    result = optimize(model, bounds, maximize=maximize, **keywords)
    points = result.candidate if points is None else torch.cat([result.candidate, points])
    with torch.no_grad():
        mean = model.posterior(points).mean[:, 0]
    sign = 1 if maximize else -1
    best = sign * (sign * mean).max()
    told = f"{result.status}: value {result.value:.5g}, bound {result.bound:.5g}"
    assert sign * (best - result.bound) <= tol, f"{told}, but posterior reaches {best:.5g}"
    assert abs(mean[0] - result.value) <= tol, (
        f"{told}, but posterior there is {mean[0]:.5g}"
    )


def _refused(message, model, bounds, **keywords):
    with pytest.raises(UnsupportedError, match=message):
        optimize(model, bounds, **keywords)


def _one_hot_model(width):
    x, y = _data(30)
    x = torch.cat([torch.nn.functional.one_hot(torch.arange(30) % 7), x * width], -1)
    bounds = _box(9)
    bounds[1, 7:] = width
    model = _fit(SingleTaskGP(x, y, input_transform=OneHotToNumeric(9, {0: 7})))
    return model, bounds, x, {column: float(column == 0) for column in range(7)}


def _hard_sum():
    torch.manual_seed(0)
    return KernelSum(
        torch.rand(400, 6, dtype=F64), torch.randn(400, dtype=F64), 0.25
    ), _box(6)


def test_warp_keeps_the_end_level():
    """Warping the same number in two calls can differ in the last bit."""
    generator = torch.Generator().manual_seed(1)
    x = torch.rand(30, 2, generator=generator, dtype=F64)
    warp = Warp(d=2, indices=[0], bounds=_box(2)).to(F64)
    model = SingleTaskGP(
        x, (7 * x[:, 1:]).sin().sum(-1, True) - x[:, :1], input_transform=warp
    )
    warp.concentration1.data.fill_(0.55)
    warp.concentration0.data.fill_(0.7)
    levels = [k / 20 for k in range(2, 19)]
    result = optimize(model.eval(), _box(2), discrete_dims={0: levels}, num_restarts=0)
    assert result.bound >= optimize(model, _box(2), fixed_features={0: levels[0]}).value


def test_huge_box_keeps_its_optimum():
    mean = KernelSum([[1.0], [5.0]], [1.0, -1.0], 1.0)
    assert optimize(mean, [[0.0], [1e50]], num_restarts=0).bound >= mean([[1.0]])


def test_large_fixed_columns_that_cancel():
    mean = KernelSum([[0.0, 0.0, 0.0]], [1.0], [torch.inf, torch.inf, 1.0])
    x, row = [1e12 + 4, 1e12 + 1, 0.9], torch.tensor([-0.3, 0.3, 1.0], dtype=F64)
    result = optimize(
        mean,
        [[0, 0, 0], [2e12, 2e12, 3]],
        fixed_features={0: x[0], 1: x[1]},
        inequality_constraints=[(torch.arange(3), row, 0.0)],
        atol=1e-7,
    )
    assert result.bound >= mean([x])


def test_float32_levels_in_a_mixture():
    """In float32, three in four recipes of tenths miss their sum by over 1e-8."""
    torch.manual_seed(4)
    x = -torch.rand(40, 5, dtype=F64).log()
    x /= x.sum(-1, keepdim=True)
    model = _fit(SingleTaskGP(x, ((6 * x).sin() @ torch.rand(5, dtype=F64))[:, None]), 200)
    total = [(torch.arange(5), torch.ones(5, dtype=F64), 1.0)]
    single, double = (
        optimize(
            model,
            _box(5),
            equality_constraints=total,
            discrete_dims=dict.fromkeys(range(5), levels),
        )
        for levels in (torch.linspace(0, 1, 11), [k / 10 for k in range(11)])
    )
    assert torch.equal(single.candidate, double.candidate)
    assert float(single.value) == pytest.approx(2.55, abs=0.01)
    upcast = dict.fromkeys(range(5), torch.linspace(0, 1, 11).tolist())
    other = optimize(model, _box(5), equality_constraints=total, discrete_dims=upcast)
    assert float(other.value) == pytest.approx(float(double.value), abs=1e-5)


def test_multitask_linear_mean_uses_task_index():
    """BoTorch gives the prior mean the task's index (2), not its value (5)."""
    x, y = _data(30)
    task = torch.zeros(30, 1, dtype=F64)
    task[15:], task[[1, 2, 3, 5, 6]] = 1, 5
    x, y = torch.cat([x, task], -1), y - 2 * task.clamp(max=2)
    model = _fit(MultiTaskGP(x, y, -1, mean_module=means.LinearMean(3)))
    bounds = torch.tensor([[0, 0, 0], [1, 1, 5]], dtype=F64)
    _right(model, bounds, _grid(5.0), fixed_features={2: 5})


def test_infinite_bound_closed_by_small_coefficient():
    """HiGHS drops matrix entries of at most 1e-9, so `x0 <= 1 + 1e-9 x1` is `x0 <= 1`."""
    mean = KernelSum([[1.8, 1e9]], [1.0], [0.2, 1e9])
    row = (torch.tensor([0, 1]), torch.tensor([-1, 1e-9], dtype=F64), -1.0)
    result = optimize(mean, [[0, 0], [float("inf"), 1e9]], inequality_constraints=[row])
    assert result.bound >= 1, (
        f"{result.status}: bound {result.bound:.3g}, but (1.8, 1e9) has 1"
    )


def test_float32_check_notices_a_trend_in_the_prediction():
    class Trend(SingleTaskGP):
        def __call__(self, x):
            plain = super().__call__(x)
            return MultivariateNormal(
                plain.mean + x[..., 0] / 2, plain.lazy_covariance_matrix
            )

    torch.manual_seed(0)
    x = torch.rand(200, 2)
    y = (12 * x).sin().sum(-1, keepdim=True) + 0.02 * torch.randn(200, 1)
    model = _fit(Trend(x, y, torch.full_like(y, 1e-4)))
    _refused("Trend.*differs", model, _box(2, x.dtype))


def test_model_list_posterior_is_checked():
    class Mirrored(ModelListGP):
        def posterior(self, X, **keywords):
            return super().posterior(1 - X, **keywords)

    _refused("Mirrored.*differs", Mirrored(_fit(SingleTaskGP(*_data()))), _box(2))


def test_candidate_is_checked_against_posterior():
    class Capped(SingleTaskGP):
        def posterior(self, X, **keywords):
            posterior = super().posterior(X, **keywords)
            mvn = posterior.distribution
            capped = MultivariateNormal(mvn.mean.clamp(max=1.8), mvn.lazy_covariance_matrix)
            return type(posterior)(capped)

    _refused("Capped.*differs.*gives 1.8", _fit(Capped(*_data())), _box(2))


def test_stratified_standardize_with_implied_task():
    """BoTorch (a bug of its own) reads the stratum from X without the task column."""
    x, y = _data(24)
    task = (torch.arange(24) % 2).to(F64)[:, None]
    names = inspect.signature(StratifiedStandardize).parameters
    tasks = {name: torch.tensor([0, 1]) for name in names if name.endswith("_task_values")}
    transform = StratifiedStandardize(stratification_idx=-1, **tasks)
    model = MultiTaskGP(
        torch.cat([x, task], -1),
        y + 10 * task,
        -1,
        outcome_transform=transform,
        output_tasks=[0],
    )
    _refused("StratifiedStandardize.*fixed_features", _fit(model), _box(2))
    _right(model, _box(3), _grid(0.0), fixed_features={2: 0})


def test_one_hot_column_order_silent():
    model, bounds, x, fixed = _one_hot_model(1e4)
    _right(model, bounds, x[x[:, 0] == 1], fixed_features=fixed)


def test_gurobi_cutoff_in_users_env():
    import gurobipy

    torch.manual_seed(0)
    mean = KernelSum(torch.rand(12, 2, dtype=F64), torch.randn(12, dtype=F64), 0.12)
    best = optimize(mean, _box(2)).value
    with gurobipy.Env(params={"OutputFlag": 0, "Cutoff": -5.0}) as env:
        method = PalmMean(env=env, early_stop=False, local_search=False)
        result = optimize(mean, _box(2), atol=0.02, method=method, num_restarts=0)
    assert result.bound >= best - 1e-5, (
        f"{result.status}: bound {result.bound:.3g} < {best:.3g}"
    )


def test_two_threads_leave_gpytorch_settings_alone():
    model = SingleTaskMultiFidelityGP(*_data(10), data_fidelities=[1]).eval()
    flag = gpytorch.settings.lazily_evaluate_kernels
    try:
        with ThreadPoolExecutor(2) as pool:
            for _ in range(25):
                call = partial(optimize, model, _box(2), fixed_features={1: 1.0})
                for future in [pool.submit(call) for _ in range(4)]:
                    future.result()
                assert flag.on(), "lazily_evaluate_kernels is now off for the whole process"
    finally:
        flag._set_state(None)


def test_cancelled_futures_do_not_stall_the_search():
    """wait() never counts a future that a shutdown cancelled as done."""

    class Closing(ThreadPoolExecutor):
        """Its owner shuts it down while the search's first task is queued."""

        def submit(self, *args):
            super().submit(gate.wait, 8)
            future = super().submit(*args)
            self.shutdown(wait=False, cancel_futures=True)
            gate.set()
            return future

    gate, (mean, bounds) = threading.Event(), _hard_sum()
    alone = optimize(mean, bounds, max_nodes=4000)
    result = optimize(mean, bounds, max_nodes=4000, executor=Closing(1))
    assert result.status == alone.status, (
        f"{result.status} after {result.runtime:.1f} s; {alone.runtime:.1f} s alone"
    )


def test_one_hot_column_order_refused():
    model, bounds, x, fixed = _one_hot_model(1.0)
    _right(model, bounds, x[x[:, 0] == 1], fixed_features=fixed)


def test_matern12_on_rounded_columns():
    x, y = _data(40, 3)
    x[:, 1:] = (5 * x[:, 1:]).round()
    kernel = kernels.RBFKernel(active_dims=[0]) * kernels.MaternKernel(
        0.5, ard_num_dims=2, active_dims=[1, 2]
    )
    model = _fit(SingleTaskGP(x, y, covar_module=kernel, input_transform=Round([1, 2])), 10)
    _right(model, [[0, 0, 0], [1, 5, 5]], discrete_dims={1: range(6), 2: range(6)})


def test_float32_warp():
    torch.manual_seed(2)
    x = torch.rand(25, 1)
    x[0], x[1] = 1, 0
    y = x.clone()
    y[0] = 3
    bounds = _box(1, x.dtype)
    model = _fit(SingleTaskGP(x, y, input_transform=Warp(1, [0], bounds=bounds)), 50)
    _right(model, bounds, tol=2e-2)


def test_any_kernel_when_all_columns_are_discrete():
    model = _fit(SingleTaskGP(*_data(), covar_module=kernels.RQKernel()))
    _right(model, _box(2), discrete_dims={0: [0, 0.5, 1], 1: [0, 0.5, 1]})


def test_masked_nan_in_one_of_two_outputs():
    """GPyTorch masks a row in all outputs if one of them lacks it."""
    x, y = _data()
    y = torch.cat([y, -y], -1)
    y[3, 1] = torch.nan
    first = ScalarizedPosteriorTransform(x.new_tensor([1.0, 0.0]))
    with gpytorch.settings.observation_nan_policy("mask"):
        with botorch.settings.validate_input_scaling(False):
            model = SingleTaskGP(x, y)
        _right(model, _box(2), posterior_transform=first)


def test_lcemgp_is_refused_clearly():
    x, y = _data(24)
    model = LCEMGP(torch.cat([x, (torch.arange(24) % 2)[:, None]], -1), y, -1)
    _refused("deep kernel", model, _box(3), fixed_features={2: 0})


def test_ic_generator_keywords_are_harmless():
    """optimize_acqf passes **ic_gen_kwargs, such as `generator`, to its initialiser."""
    keywords = {
        "acq_function": PosteriorMean(_fit(SingleTaskGP(*_data()))),
        "bounds": _box(2),
        "q": 1,
        "num_restarts": 4,
        "raw_samples": 64,
        "generator": lambda n, q, seed: torch.rand(n, q, 2, dtype=F64),
    }
    _, value = optimize_acqf(**keywords)
    assert optimize(**keywords).bound >= value


def test_float32_rows_and_bounds_are_the_decimals_that_were_typed():
    mean, levels = KernelSum([[0.0] * 3], [1.0], 1.0), dict.fromkeys(range(3), range(40))
    row = torch.arange(3), torch.tensor([0.1, 0.7, 1 / 3]), torch.tensor(9.4)
    result = optimize(mean, 39 * _box(3), equality_constraints=[row], discrete_dims=levels)
    assert result.candidate @ torch.tensor([3.0, 21, 10], dtype=F64) == 282
    floor = torch.tensor([[0.1, 0.3, 0.6], [1, 1, 1]])
    result = optimize(mean, floor, equality_constraints=[(range(3), [1.0] * 3, 1.0)])
    assert result.candidate[0].tolist() == pytest.approx([0.1, 0.3, 0.6], abs=1e-9)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_infinite_bounds_at_any_scale_of_the_rows(scale):
    mean, free = KernelSum([[3.0, 3.0]], [1.0], 2.0), [[0, 0], [torch.inf, torch.inf]]
    result = optimize(
        mean, free, inequality_constraints=[([0, 1], [-scale] * 2, -4 * scale)]
    )
    assert result.candidate[0].tolist() == pytest.approx([2, 2], abs=1e-3)
    with pytest.raises(ValueError, match="infinite"):
        optimize(
            mean, free, inequality_constraints=[([0, 1], [-scale, 1e-12 * scale], -scale)]
        )


@pytest.mark.parametrize("kernel", ["rbf", "matern12", "matern32", "matern52"])
@pytest.mark.parametrize("unit", [1e-160, 1e160])
def test_extreme_lengthscales(kernel, unit):
    mean = KernelSum([[unit], [3 * unit]], [1.0, -1.0], unit, kernel)
    result = optimize(mean, [[0.0], [5 * unit]], num_restarts=0)
    assert result.bound >= mean(torch.linspace(0, 5, 501, dtype=F64)[:, None] * unit).max()
    assert result.status == "optimal"


@pytest.mark.parametrize("kernel", ["rbf", "matern12", "matern32", "matern52"])
@pytest.mark.parametrize("size", [1e45, 1e60, 1e120])
def test_huge_boxes_without_local_search(kernel, size):
    mean = KernelSum([[1.0], [5.0]], [1.0, -1.0], 1.0, kernel)
    assert optimize(mean, [[0.0], [size]], num_restarts=0).bound >= mean([[1.0]])


def test_a_hook_that_changes_the_weights_counts():
    class Shifted(SingleTaskGP):
        def _get_train_prior_distribution(self, train_inputs, **keywords):
            prior = self.forward(*train_inputs)
            return MultivariateNormal(prior.mean + 1, prior.lazy_covariance_matrix)

    _right(_fit(Shifted(*_data())), _box(2), _grid())


def test_encoders_given_out_of_order():
    x, y = _data(36, 3)
    x[:, 0], x[:, 2] = torch.arange(36) % 2, torch.arange(36) % 3
    encoders = {c: partial(torch.nn.functional.one_hot, num_classes=3) for c in (2, 0)}
    transform = NumericToCategoricalEncoding(3, {2: 3, 0: 3}, encoders)
    kernel = kernels.MaternKernel(ard_num_dims=7)
    model = _fit(
        SingleTaskGP(x, y + x[:, 2:], covar_module=kernel, input_transform=transform)
    )
    _right(model, [[0, 0, 0], [1, 1, 2]], x, cat_dims={0: range(2), 2: range(3)})


def test_a_forward_that_computes_features():
    class Deep(SingleTaskGP):
        def forward(self, x):
            return super().forward(x[..., :2] * x[..., 2:])

    model = Deep(*_data(d=3), covar_module=kernels.RBFKernel(ard_num_dims=2))
    _right(_fit(model), _box(3))


def test_two_dimensional_indices_for_one_point():
    model, pairs = _fit(SingleTaskGP(*_data())), torch.tensor([[0, 0], [0, 1]])
    result = optimize(model, _box(2), equality_constraints=[(pairs, torch.ones(2), 1.0)])
    assert float(result.candidate.sum()) == pytest.approx(1)


def test_an_initialiser_may_have_keywords_of_its_own():
    def initialiser(spread, **_):
        raise AssertionError

    model = _fit(SingleTaskGP(*_data()))
    _right(model, _box(2), ic_generator=initialiser, spread=1, anything=2)
    with pytest.raises(TypeError, match="maximize"):
        optimize(model, _box(2), ic_generator=initialiser, maximise=False)
