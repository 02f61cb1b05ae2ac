"""Random scikit-learn fits, each compared with the estimator's own predictions."""

from functools import partial

import numpy as np
import pandas as pd
from sklearn import preprocessing
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as k
from sklearn.pipeline import make_pipeline

from botorch_palm.integration.sklearn import alternatives, best_point
from test.integration.checks import assert_alternatives, assert_best, grid


def check(seed):
    """Draw units, steps, a kernel, noise, fixed features and caution. Return the status."""
    rng = np.random.default_rng(seed)
    dim, count = rng.integers(1, 4), rng.integers(6, 20)
    names = [f"x{index}" for index in range(dim)]
    width = rng.choice([1e-3, 1.0, 60.0], dim)
    box = width * (rng.choice([0.0, -0.5, 20.0], dim) + np.array([[0], [1]]))
    unit = rng.random((count, dim))
    x = (box[0] + width * unit).astype(rng.choice([np.float64, np.float32], p=[0.8, 0.2]))
    scale = rng.choice([1e-3, 1.0, 1e4])
    y = scale * (np.sin(unit @ rng.normal(0, 4, dim)) + rng.choice([0.0, 30.0]))

    steps = [_scaler(rng) for _ in range(rng.integers(3))]
    spread = np.ptp(make_pipeline(*steps, "passthrough").fit_transform(x.copy()), axis=0)
    caution, noise = rng.choice([0, 0, 1.5]), rng.choice([0.0, 0.01])
    kernel = _kernel(rng, spread.astype(float), may_be_linear=not caution)
    gp = GaussianProcessRegressor(
        kernel + k.WhiteKernel(noise) if noise else kernel,
        alpha=rng.choice([1e-6, 1e-3]),
        normalize_y=rng.random() < 0.7,
        optimizer=None,
    )
    is_named = rng.random() < 0.5
    estimator = make_pipeline(*steps, gp) if steps else gp
    estimator.fit(pd.DataFrame(x, columns=names) if is_named else x, y)

    def given(table):
        return table[names].copy() if is_named else table[names].to_numpy(copy=True)

    def predict(table):
        return pd.DataFrame({"y": estimator.predict(given(table))})

    def goal(table):
        std = estimator.predict(given(table), return_std=True)[1]
        latent = std**2 - noise * (y.var() if gp.normalize_y else 1)
        return table["y"] - (1 if maximize else -1) * caution * latent.clip(0) ** 0.5

    ranges = dict(zip(names, box.T, strict=True))
    fixed = {n: rng.uniform(*ends) for n, ends in ranges.items() if rng.random() < 0.25}
    maximize = rng.random() < 0.5
    arguments = estimator, ranges if rng.random() < 0.5 else box, maximize
    keywords = {"fixed_parameters": fixed, "risk_aversion": caution}
    best = best_point(*arguments, **keywords)
    axes = {
        name: [fixed[name]]
        if name in fixed
        else np.linspace(*ends, round(2000 ** (1 / dim)))
        for name, ends in ranges.items()
    }
    assert all(min(axes[n]) <= best.parameters[n] <= max(axes[n]) for n in names)
    truth = predict, grid(**axes), goal, maximize, (), 1e-6 * scale + 1e-7 * caution
    assert_best(best, *truth)
    assert_alternatives(partial(alternatives, *arguments, **keywords), *truth)
    return str(best.status)


def _scaler(rng):
    first, second, copy = (rng.random(3) < 0.7).tolist()
    return rng.choice(
        [
            preprocessing.StandardScaler(with_mean=first, with_std=second, copy=copy),
            preprocessing.RobustScaler(
                with_centering=first, with_scaling=second, copy=copy
            ),
            preprocessing.MinMaxScaler((-1, 2) if first else (0, 1), copy=copy),
            preprocessing.MaxAbsScaler(copy=copy),
        ]
    )


def _kernel(rng, spread, may_be_linear):
    def stationary():
        lengths = spread * rng.uniform(0.2, 0.8, len(spread))
        return [
            k.RBF(lengths),
            k.Matern(lengths, nu=rng.choice([0.5, 1.5, 2.5, np.inf])),
            k.RationalQuadratic(lengths.max(), rng.uniform(0.5, 3)),
        ][rng.integers(3)]

    kernels = [
        stationary(),
        2.0 * stationary() + 0.5,
        stationary() + 0.3 * stationary(),
        stationary() * stationary(),
        stationary() ** 2,
        stationary() + 1e-3 / spread.max() ** 2 * k.DotProduct(),
    ]
    return kernels[rng.integers(len(kernels) - (not may_be_linear))]
