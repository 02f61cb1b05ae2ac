"""A scikit-learn Gaussian process, and the steps of a pipeline before it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn import preprocessing
from sklearn.base import OneToOneFeatureMixin
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.pipeline import Pipeline

from botorch_palm._conversion.features import MAX_FEATURES, Monotone, Traced
from botorch_palm._formula.node import as_node
from botorch_palm._problem.warping import Affine
from botorch_palm.integration._allow_list import AllowList, refusal
from botorch_palm.integration._statement import Array

# For each scaler, the `shift` and `scale` with which `x = shift + scale * transform(x)`.
_SCALERS: dict[type, Any] = {
    preprocessing.MaxAbsScaler: lambda s: (0, s.scale_),
    preprocessing.MinMaxScaler: lambda s: (
        -s.min_ / s.scale_.astype(float),
        1 / s.scale_.astype(float),
    ),
    preprocessing.RobustScaler: lambda s: (
        s.center_ if s.with_centering else 0,
        s.scale_ if s.with_scaling else 1,
    ),
    preprocessing.StandardScaler: lambda s: (
        s.mean_ if s.with_mean else 0,
        s.scale_ if s.with_std else 1,
    ),
}
STEPS = AllowList(
    OneToOneFeatureMixin,
    _SCALERS,
    [
        *("Binarizer", "Normalizer", "OrdinalEncoder", "PowerTransformer"),
        *("QuantileTransformer", "TargetEncoder", "TfidfTransformer"),
    ],
    "Only PolynomialFeatures, and scalers that shift and scale without clipping, can be.",
)


class Regressor:
    """A fitted estimator, and its own predictions at `n x d` arrays.

    Attributes:
        estimator: The user's object.
        gp: Its Gaussian process.
        dim: The number of features.
        names: The features' names, if it was fitted with any.
    """

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator
        steps = list(_steps(estimator)) or [estimator]
        *self._steps, self.gp = steps
        if not _predicts_as_a_gp(self.gp):
            raise refusal(
                "The estimator",
                self.gp,
                "Pass its best_estimator_."
                if hasattr(self.gp, "best_estimator_")
                else "Use a GaussianProcessRegressor, or a subclass that keeps its "
                "predict, alone or last in a Pipeline.",
            )
        if not hasattr(self.gp, "X_train_"):
            raise ValueError(
                "The GaussianProcessRegressor has not been fitted. Call fit first."
            )
        if self.gp.alpha_.size != len(self.gp.X_train_):
            raise refusal(
                "A model of several targets",
                self.gp,
                "Fit one regressor to what is to be optimised.",
            )
        for step in self._steps:
            if type(step) is not preprocessing.PolynomialFeatures:
                STEPS.check(step, "The pipeline's step")
            elif step.n_output_features_ > MAX_FEATURES:
                advice = f"It gives over {MAX_FEATURES} features. Lower its degree."
                raise refusal("The pipeline's step", step, advice)
            if getattr(step, "clip", False):
                raise refusal("The pipeline's step", step, STEPS.advice)
        self.dim: int = steps[0].n_features_in_
        names = getattr(steps[0], "feature_names_in_", None)
        self.names: list[str] | None = None if names is None else list(names)

    def features(self) -> list[Monotone | Traced]:
        """Follow the raw features through the steps, to the GP's own."""
        features: list[Monotone | Traced] = [*map(Monotone, range(self.dim))]
        for step in self._steps:
            if type(step) is preprocessing.PolynomialFeatures:
                features = [_monomial(features, row) for row in step.powers_.tolist()]
            else:
                shift, scale = _SCALERS[type(step)](step)
                pairs = np.broadcast(np.zeros(len(features)) + shift, scale)
                maps = (Affine(float(offset), float(size)) for offset, size in pairs)
                features = [f.then(own) for f, own in zip(features, maps, strict=True)]
        return features

    def means(self, x: Array) -> Array:
        return np.ravel(self.estimator.predict(self._input(x)))

    def variances(self, x: Array) -> Array:
        """Return the latent function's, without the noise of a `WhiteKernel`."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Predicted variances")
            noisy = np.ravel(self.estimator.predict(self._input(x), return_std=True)[1])
        kernel, z = self.gp.kernel_, np.asarray(self.gp.X_train_[:1], dtype=float)
        noise = (kernel.diag(z) - kernel(z, z)[0]) * np.square(
            self.gp._y_train_std, dtype=float
        )
        return np.maximum(noisy**2 - noise, 0)

    def _input(self, x: Array) -> Any:
        # With `copy=False`, a scaler overwrites what it is given.
        x = np.array(x, dtype=float)
        if self.names is None:
            return x
        import pandas as pd

        return pd.DataFrame(x, columns=self.names)


def _predicts_as_a_gp(estimator: Any) -> bool:
    method = getattr(getattr(estimator, "predict", None), "__func__", None)
    return method is GaussianProcessRegressor.predict


def _monomial(features: list[Monotone | Traced], powers: list[int]) -> Monotone | Traced:
    if sum(powers) == 1:
        return features[powers.index(1)]
    factors = (f.node**power for f, power in zip(features, powers, strict=True))
    return Traced(math.prod(factors, start=as_node(1)))


def _steps(estimator: Any) -> Iterator[Any]:
    if type(estimator) is Pipeline:
        for _, step in estimator.steps:
            yield from _steps(step)
    elif estimator is not None and not isinstance(estimator, str):  # "passthrough"
        yield estimator
