"""Which outputs and members a GP has, and how many columns it takes."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.multitask import MultiTaskGP
from botorch.models.transforms.input import AppendFeatures, InputPerturbation

from botorch_palm._conversion.features import chain, is_traced
from botorch_palm._conversion.latent import Latent
from botorch_palm._conversion.view import Tasks, View
from botorch_palm._problem.space import Space


def views_of(latent: Latent, space: Space | None) -> list[list[View]]:
    """Return, for each output, the views of the members whose average it is."""
    model, dim = latent.model, None if space is None else space.dim
    ensemble = getattr(model, "_is_ensemble", False)
    batch = torch.broadcast_shapes(latent.centers.shape[:-2], latent.kernel.batch_shape)
    if latent.targets is not None:
        batch = torch.broadcast_shapes(batch, latent.targets.shape[:-1])
    multi_task = isinstance(model, MultiTaskGP)
    stacked = ensemble or (not multi_task and getattr(model, "num_outputs", 1) > 1)
    if len(batch) > stacked:
        raise UnsupportedError(
            f"This is a batch of models, of shape {tuple(batch)}, each with its own "
            "optimum. Pass one model at a time."
        )

    transform = getattr(model, "input_transform", None)
    expected, is_exact = _input_dim(latent, transform)
    implied = multi_task and dim == expected - 1
    if (
        dim is not None
        and not implied
        and (dim < expected or (is_exact and dim > expected))
    ):
        raise ValueError(
            f"bounds has {dim} columns, but the model takes {expected}. Give a 2 x "
            f"{expected} box: lower bounds, then upper bounds."
        )
    held = frozenset() if space is None else frozenset(range(space.dim)) - space.continuous
    view = View(dim or expected, transform, None, latent.centers, held=held)
    members = range(batch[0] if batch else 1)
    if multi_task:
        known = tuple(sorted(model._expected_task_values))
        tasks = [
            Tasks(model._task_feature, known, task)
            for task in (model._output_tasks if implied else [None])
        ]
        return [[replace(view, tasks=t, member=m) for m in members] for t in tasks]
    views = [replace(view, member=member) for member in members]
    return [views] if ensemble else [[view] for view in views]


def _input_dim(latent: Latent, transform: Any) -> tuple[int, bool]:
    """Return the number of the model's inputs, and whether that is more than a minimum."""
    appended = 0
    for link in chain(transform):
        if not link.transform_on_eval:
            continue
        skipped = latent.inputs is None or not link.transform_on_train
        if skipped and hasattr(link, "feature_indices"):
            return int(link.feature_indices.max()) + 1 - appended, False
        if skipped and hasattr(link, "_d"):
            return link._d - appended, True
        if skipped and hasattr(link, "categorical_features"):
            return 1, False
        if skipped and type(link) is AppendFeatures and link._f is None:
            appended += link.feature_set.shape[-1]
        elif skipped and is_traced(link) and type(link) is not InputPerturbation:
            return 1, False
    inputs = latent.centers if latent.inputs is None else latent.inputs
    return inputs.shape[-1] - appended, True
