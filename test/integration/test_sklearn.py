"""scikit-learn's regressor, judged by its own `predict`."""

import numpy as np
import pytest
from botorch.exceptions import UnsupportedError
from botorch.exceptions.warnings import UserInputWarning

pytest.importorskip("sklearn", reason="needs the frameworks extra")
pd = pytest.importorskip("pandas", reason="needs the frameworks extra")

from sklearn import preprocessing
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as k
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from botorch_palm.integration._sklearn import model, pipeline
from botorch_palm.integration._translation import Translation
from botorch_palm.integration.sklearn import best_point
from test.integration import random_sklearn
from test.integration.checks import assert_complete

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

BOX = np.array([[20.0, 1.0], [80.0, 5.0]])
X, SAMPLES = (np.random.default_rng(n).uniform(*BOX, (n, 2)) for n in (25, 4000))
Y = 70 + 10 * np.sin(X[:, 0] / 12) * np.cos(X[:, 1] - 3)
KERNELS = {
    "default": None,
    "rbf": k.ConstantKernel() * k.RBF([1.0, 1.0]) + k.WhiteKernel(),
    **{f"matern {nu}": 2.0 * k.Matern(nu=nu) + 1.0 for nu in (0.5, 1.5, 2.5, np.inf)},
    "rational quadratic": k.RationalQuadratic() + k.WhiteKernel(),
    "products": (k.RBF() + k.Matern()) * k.RBF([1.0, 2.0]) + k.RBF() * k.WhiteKernel(),
    "dot product": k.DotProduct() + k.WhiteKernel(),
    "trend": k.DotProduct() + k.RBF() + k.WhiteKernel(),
    "dot product times rbf": k.DotProduct() * k.RBF() + k.WhiteKernel(),
    "polynomial": k.DotProduct() ** 2 * k.DotProduct() + k.WhiteKernel(),
}


def assert_best(estimator, bounds=BOX, samples=SAMPLES):
    for sign in (1, -1):
        best = best_point(estimator, bounds, sign > 0)
        assert best.status == "optimal"
        assert best.value == pytest.approx(best.predictions["y"])
        assert (sign * estimator.predict(samples)).max() <= sign * best.bound + 1e-7
    return best


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("normalize_y", [True, False])
def test_kernels(name, normalize_y):
    gp = GaussianProcessRegressor(KERNELS[name], normalize_y=normalize_y)
    assert_best(
        make_pipeline(preprocessing.StandardScaler(), gp).fit(X, Y - 70 * (not normalize_y))
    )


@pytest.mark.parametrize("name", ["rbf", "matern 2.5", "trend"])
@pytest.mark.parametrize("scales_first", [True, False])
def test_polynomial_features_before_a_subclass(name, scales_first):
    class Labelled(GaussianProcessRegressor):
        label = "yield"

    steps = [preprocessing.StandardScaler(), preprocessing.PolynomialFeatures()]
    kernel = k.RBF(2.0) if name == "rbf" else KERNELS[name]
    gp = Labelled(kernel, alpha=1e-3, normalize_y=True, optimizer=None)
    pipeline = make_pipeline(*(steps if scales_first else steps[::-1]), gp).fit(X, Y)
    assert_best(pipeline)
    if name != "trend":
        mean, deviation = pipeline.predict(SAMPLES, return_std=True)
        best = best_point(pipeline, BOX, risk_aversion=2)
        assert best.status == "optimal"
        assert (mean - 2 * deviation).max() <= best.bound


def test_seasons_with_a_trend():
    kernel = (
        k.ExpSineSquared(1, 17) * k.RBF(60) + 1e-3 * k.DotProduct() + k.WhiteKernel(0.1)
    )
    gp = GaussianProcessRegressor(kernel, normalize_y=True, optimizer=None)
    assert_best(gp.fit(X[:, :1], Y), BOX[:, :1], SAMPLES[:, :1])


@pytest.mark.parametrize(
    "scalers",
    [
        ["passthrough"],
        [preprocessing.MinMaxScaler((-1, 2))],
        [preprocessing.RobustScaler(), preprocessing.MaxAbsScaler()],
        [preprocessing.StandardScaler(with_mean=False)],
        [make_pipeline("passthrough", preprocessing.MinMaxScaler())],
    ],
)
def test_scalers_and_data_frames(scalers):
    names, gp = ["heat", "time"], GaussianProcessRegressor(KERNELS["rbf"], normalize_y=True)
    estimator = make_pipeline(*scalers, gp).fit(pd.DataFrame(X, columns=names), Y)
    bounds = {"time": (1, 5), "heat": (20, 80)}
    best = assert_best(estimator, bounds, pd.DataFrame(SAMPLES, columns=names))
    assert list(best.parameters) == names
    with pytest.raises(ValueError, match="for each of"):
        best_point(estimator, {"heat": (20, 80), "hours": (1, 5)})


def test_risk_aversion_takes_the_latent_deviation():
    kernel = 1.0 * k.Matern([20.0, 2.0], nu=2.5) + 0.3 + k.WhiteKernel(0.01, "fixed")
    gp = GaussianProcessRegressor(kernel, normalize_y=True).fit(X[:10], Y[:10, None])

    def cautious(x):
        mean, std = gp.predict(x, return_std=True)
        return mean - 2 * np.sqrt(std**2 - 0.01 * Y[:10].var())

    best = best_point(gp, BOX, risk_aversion=2)
    assert best.status == "optimal"
    assert best.value == pytest.approx(
        cautious([[best.parameters["x0"], best.parameters["x1"]]])[0]
    )
    assert cautious(SAMPLES).max() <= best.bound


@pytest.mark.parametrize(
    ("steps", "kernel", "name"),
    [
        ([], k.ExpSineSquared(), "ExpSineSquared"),
        ([], k.Matern(nu=2), "Matern"),
        ([], k.RBF() ** 0.5, "Exponentiation"),
        ([], k.PairwiseKernel(), "PairwiseKernel"),
        ([preprocessing.PowerTransformer()], k.RBF(), "PowerTransformer"),
        ([preprocessing.PolynomialFeatures(13)], k.RBF(), "PolynomialFeatures"),
        ([preprocessing.MinMaxScaler(clip=True)], k.RBF(), "MinMaxScaler"),
    ],
)
def test_refusals(steps, kernel, name):
    gp = GaussianProcessRegressor(kernel, alpha=10.0, optimizer=None)
    with pytest.raises(UnsupportedError, match=name):
        best_point(make_pipeline(*steps, gp).fit(X, Y), BOX)


def test_the_converter_checks_itself():
    gp = GaussianProcessRegressor(KERNELS["rbf"]).fit(X, Y)
    pipeline = make_pipeline(gp)
    pipeline.predict = lambda x: gp.predict(x) + 0.01
    with pytest.raises(UnsupportedError, match="Pipeline differs"):
        best_point(pipeline, BOX)
    gp.predict = pipeline.predict
    with pytest.raises(UnsupportedError, match="keeps its predict"):
        best_point(gp, BOX)
    with pytest.raises(ValueError, match="not been fitted"):
        best_point(GaussianProcessRegressor(), BOX)


def test_a_search_over_settings_is_refused_with_advice():
    search = GridSearchCV(GaussianProcessRegressor(optimizer=None), {"alpha": [0.1]}, cv=2)
    with pytest.raises(UnsupportedError, match=r"GridSearchCV.*best_estimator_"):
        best_point(search.fit(X, Y), BOX)


def test_every_class_is_translated_or_refused():
    assert_complete(model)
    assert_complete(pipeline, "sklearn.feature_extraction.text")


@pytest.mark.parametrize("seed", range(30))
def test_random_fits(seed):
    random_sklearn.check(seed)


@pytest.mark.parametrize("seed", [90012, 111098])
def test_a_cautious_optimum_on_a_cusp_that_a_smooth_kernel_shares(seed):
    random_sklearn.check(seed)


@pytest.mark.parametrize("seed", [100588, 103174, 104433, 105298])
def test_caution_with_targets_far_smaller_than_the_prior(seed):
    random_sklearn.check(seed)


@pytest.mark.parametrize("seed", range(4))
def test_a_fit_without_noise_is_not_refused_over_its_rounding(seed):
    x, samples = np.split(np.random.default_rng(seed).uniform(0, 10, (2030, 2)), [30])
    gp = GaussianProcessRegressor(normalize_y=True).fit(x, ((x - [3, 6]) ** 2).sum(-1))
    best = best_point(gp, {"x0": (0, 10), "x1": (0, 10)}, maximize=False)
    assert best.value == pytest.approx(best.predictions["y"], abs=1e-3)
    assert best.value - 0.01 <= gp.predict(samples).min() >= best.bound - 1e-3


@pytest.mark.filterwarnings("error")
def test_only_an_array_of_bounds_is_taken_for_pairs():
    x = np.random.default_rng(0).uniform(0, 10, (30, 2))
    gp = GaussianProcessRegressor(alpha=1e-4).fit(x, np.sin(x / 3).sum(-1))
    with pytest.warns(UserInputWarning, match="transpose"):
        best_point(gp, [(0, 10), (0, 10)])
    best_point(gp, {"x0": (0, 0), "x1": (10, 10)})
    best_point(gp, [(0, 0), (10, 10)], fixed_parameters={"x0": 0, "x1": 10})


def scaled():
    gp = GaussianProcessRegressor(k.RBF(), alpha=1e-3, normalize_y=True, optimizer=None)
    estimator = make_pipeline(preprocessing.StandardScaler(), gp)
    return estimator.fit(pd.DataFrame(X, columns=["heat", "time"]), Y)


def test_a_scaler_that_works_in_place():
    gp = GaussianProcessRegressor(k.RBF(), alpha=1e-3, optimizer=None)
    estimator = make_pipeline(preprocessing.StandardScaler(copy=False), gp).fit(X.copy(), Y)
    best = best_point(estimator, BOX)
    assert estimator.predict([[*best.parameters.values()]]) == pytest.approx(best.value)


def test_fixed_parameters():
    estimator, ranges = scaled(), {"heat": (20, 80), "time": (1, 5)}
    line = pd.DataFrame({"heat": np.linspace(20, 80, 2000), "time": 4.1})
    for bounds in ranges, BOX, {"heat": (20, 80)}:
        best = best_point(estimator, bounds, fixed_parameters={"time": 4.1})
        assert best.parameters["time"] == 4.1
        assert best.value == pytest.approx(estimator.predict(line).max(), abs=1e-3)
    for name, value in ("hours", 2), ("time", 6):
        with pytest.raises(ValueError, match=f"fixed_parameters.*'{name}'"):
            best_point(estimator, ranges, fixed_parameters={name: value})
    with pytest.raises(ValueError, match="for each of"):
        best_point(estimator, {"heat": (20, 80)})


@pytest.mark.parametrize("top", [4.1, 4.7, 4.12345678, 4.87654321])
def test_a_fixed_value_on_a_bound_that_float32_has_rounded(top):
    for bound, value in (
        (np.float32(top), top),
        (top, np.float32(top)),
        [np.float32(top)] * 2,
    ):
        ranges = {"heat": (20, 80), "time": (1, bound)}
        best = best_point(scaled(), ranges, fixed_parameters={"time": value})
        assert best.parameters["time"] == pytest.approx(top, rel=2e-7)
        assert best.parameters["time"] <= float(bound)


@pytest.mark.parametrize(
    ("method", "misread"),
    [
        ("interval", lambda real, name, lower, upper: real(name, lower - 1, upper + 1)),
        ("interval", lambda real, name, lower, upper: real(name, upper, upper)),
        ("weigh", lambda real, weights, offset, maximize: real(weights, 0, not maximize)),
    ],
    ids=["range too large", "range too small", "direction"],
)
def test_a_misreading_is_caught(monkeypatch, method, misread):
    real = getattr(Translation, method)
    monkeypatch.setattr(
        Translation, method, lambda self, *args: misread(real.__get__(self), *args)
    )
    with pytest.raises(UnsupportedError):
        best_point(scaled(), BOX, fixed_parameters={"time": 4.1})
