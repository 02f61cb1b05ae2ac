"""A private copy of a strategy, whose models have seen all its experiments."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import torch
from bofire.surrogates.trainable import TrainableSurrogate
from gpytorch.models import ExactGP
from numpy.typing import NDArray

from botorch_palm._conversion.lock import using_gpytorch
from botorch_palm._conversion.snapshot import snapshot

# What undoing an outcome transform may lose, as a share of the largest measurement.
_ROUNDING = 1e-12


def up_to_date(strategy: Any) -> Any:
    """Return a copy with the strategy's own models, or refitted if its data has changed.

    Fitting is random, so the strategy's own models are kept whenever they can be.
    """
    if not strategy.has_sufficient_experiments():
        raise ValueError("The strategy has too few experiments. Call tell first.")
    if not strategy.is_fitted:
        return _refitted(strategy)
    held = _learned(strategy)
    if not _are_same(held, _told(strategy)):
        # Only a fit shows which experiments the strategy leaves out as outliers.
        fresh = _refitted(strategy)
        if not _are_same(held, _learned(fresh)):
            return fresh
    reader = copy.copy(strategy)
    reader.model = snapshot(strategy.model)
    return reader


def _refitted(strategy: Any) -> Any:
    """Fit a deep copy: a fit reuses and updates the scalers of the one before it."""
    surrogates = strategy.surrogates.surrogates if strategy.surrogates else []
    replaced = [strategy.model, *(surrogate.model for surrogate in surrogates)]
    with using_gpytorch(), torch.enable_grad():
        fresh = copy.deepcopy(strategy, {id(model): model for model in replaced})
        fresh.fit()
    return fresh


def _trainable(strategy: Any) -> list[Any]:
    """Return the surrogates that learn from experiments."""
    return [s for s in strategy.surrogates.surrogates if isinstance(s, TrainableSurrogate)]


def _told(strategy: Any) -> list[NDArray[np.float64]]:
    """Return each surrogate's valid experiments, as rows: inputs, then measurement."""
    tables = []
    for surrogate in _trainable(strategy):
        (key,) = surrogate.outputs.get_keys()
        valid = surrogate.outputs.preprocess_experiments_all_valid_outputs(
            strategy.experiments
        )
        x = surrogate.inputs.transform(valid, surrogate.input_preprocessing_specs)
        tables.append(np.column_stack([x.to_numpy(float), valid[key].to_numpy(float)]))
    return tables


def _learned(strategy: Any) -> list[NDArray[np.float64]]:
    """Return the rows that each surrogate was fitted to, in the same form and units."""
    tables = []
    for surrogate in _trainable(strategy):
        model = surrogate.model
        if not isinstance(model, ExactGP):
            # It keeps no data, so it is never known to be up to date.
            tables.append(np.full((1, 2), np.nan))
            continue
        is_transformed = model._has_transformed_inputs
        x = model._original_train_inputs if is_transformed else model.train_inputs[0]
        y = model.train_targets[..., None]
        if hasattr(model, "outcome_transform"):
            y = model.outcome_transform.untransform(y)[0]
        # Each member of an ensemble has the same rows.
        columns = [part.reshape(-1, *part.shape[-2:])[0] for part in (x, y)]
        tables.append(torch.cat(columns, -1).numpy(force=True))
    return tables


def _are_same(these: list[NDArray[np.float64]], those: list[NDArray[np.float64]]) -> bool:
    """Compare pairs of tables, whatever the order of their rows."""
    for pair in zip(these, those, strict=True):
        a, b = (table[np.lexsort(table.T[::-1])] for table in pair)
        if not np.array_equal(a[:, :-1], b[:, :-1]):
            return False
        if abs(a - b).max() > _ROUNDING * abs(a[:, -1]).max():
            return False
    return True
