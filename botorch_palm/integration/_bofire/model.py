"""A strategy's model, and how its means relate to the strategy's predictions."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from bofire.surrogates.deterministic import CategoricalDeterministicSurrogate
from botorch.models import ModelList
from botorch.models.deterministic import GenericDeterministicModel
from torch import Tensor

from botorch_palm._conversion.lock import using_gpytorch
from botorch_palm._conversion.outputs import is_logarithm, links
from botorch_palm.integration._bofire.space import look_up
from botorch_palm.integration._statement import Table


def searchable(strategy: Any) -> Any:
    """Return the strategy's model, with any known value of each category as a formula.

    BoFire's own looks the value up by an integer index, which cannot be traced.
    """
    models, formulas = models_by_output(strategy), {}
    for surrogate in strategy.surrogates.surrogates:
        if type(surrogate) is CategoricalDeterministicSurrogate:
            (feature,), (output,) = surrogate.inputs, surrogate.outputs
            index = strategy.domain.inputs.get_keys().index(feature.key)
            values = [surrogate.mapping[label] for label in feature.categories]
            formulas[output.key] = GenericDeterministicModel(partial(_known, values, index))
    return ModelList(*(models | formulas).values()) if formulas else strategy.model


def models_by_output(strategy: Any) -> dict[str, Any]:
    keys = strategy.domain.outputs.get_keys()
    models = strategy.model.models if len(keys) > 1 else [strategy.model]
    return dict(zip(keys, models, strict=True))


def is_log_normal(model: Any) -> bool:
    return any(map(is_logarithm, links(getattr(model, "outcome_transform", None))))


def noise_factors(strategy: Any) -> Tensor:
    """Return each output's predicted mean over its model's, which is a constant.

    BoFire predicts with noise. That multiplies a log-normal mean by `exp(noise / 2)`, and
    leaves others as they are.
    """
    point, factors = strategy.experiments[:1], []
    with using_gpytorch():
        for key, model in models_by_output(strategy).items():
            factors.append(1.0)
            if is_log_normal(model):
                latent = model.posterior(encoded(strategy, point)).mean.item()
                factors[-1] = strategy.predict(point)[f"{key}_pred"].item() / latent
    return torch.tensor(factors, dtype=torch.float64)


def encoded(strategy: Any, points: Table) -> Tensor:
    """Return the `n x d` columns that BoFire gives its model."""
    columns = strategy.domain.inputs.transform(points, strategy.input_preprocessing_specs)
    return torch.tensor(columns.to_numpy(float, copy=True))


def _known(values: list[float], index: int, X: Tensor) -> Tensor:
    return look_up(range(len(values)), values, X[..., index, None])
