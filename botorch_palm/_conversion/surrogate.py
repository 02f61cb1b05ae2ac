"""From a fitted model to the mean of each of its outputs."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import ModelList
from botorch.models.multitask import MultiTaskGP
from torch import Tensor
from torch.nn import Module

from botorch_palm._conversion.check import check, probe_points
from botorch_palm._conversion.features import chain
from botorch_palm._conversion.kernels import kernel_terms
from botorch_palm._conversion.latent import Latent, latent_of
from botorch_palm._conversion.members import pick
from botorch_palm._conversion.priors import untransformed, with_prior
from botorch_palm._conversion.snapshot import snapshot
from botorch_palm._conversion.view import Tasks, View
from botorch_palm._problem.mean import Mean, Term, combine

# A prediction sets and restores GPyTorch's global settings, so two must not overlap.
_LOCK = threading.Lock()


def convert(model: Any, box: Tensor | None = None) -> list[Mean]:
    """Return the posterior mean of each output, checked against the model's own.

    Args:
        model: A BoTorch model or a GPyTorch `ExactGP`. It is left as it is.
        box: The `2 x d` bounds of the search, if known.
    """
    if not isinstance(model, Module):
        raise TypeError(
            "Expected a fitted model, a PosteriorMean or a KernelSum, but got "
            f"{type(model).__name__}."
        )
    if isinstance(model, ModelList):
        return [mean for child in model.models for mean in convert(child, box)]
    with _LOCK, torch.inference_mode(False), torch.no_grad():
        return _convert(latent_of(snapshot(model)), box)


def scalarize(means: Sequence[Mean], transform: Any) -> Mean:
    """Return the one mean that a posterior transform, or its absence, asks for."""
    if transform is None:
        if len(means) > 1:
            raise UnsupportedError(
                f"The model has {len(means)} outputs. Say which combination to optimise "
                "with posterior_transform=ScalarizedPosteriorTransform(weights)."
            )
        return means[0]
    if type(transform) is not ScalarizedPosteriorTransform:
        raise UnsupportedError(
            f"{type(transform).__name__} is not supported. Use a "
            "ScalarizedPosteriorTransform."
        )
    weights, offset = transform.weights, float(transform.offset)
    if len(weights) != len(means) or not (weights + offset).isfinite().all():
        raise ValueError(
            f"posterior_transform needs {len(means)} finite weights, one for each output, "
            f"and a finite offset, but has {weights.tolist()} and {offset}."
        )
    return combine(means, weights.tolist(), offset)


def _convert(latent: Latent, box: Tensor | None) -> list[Mean]:
    outputs = _views(latent, None if box is None else box.shape[1])
    # Reading the structure first gives a clear refusal where a prediction might crash.
    kernels = [[kernel_terms(latent.kernel, view) for view in views] for views in outputs]
    first = outputs[0][0]
    outline = _assemble(latent, first, kernels[0][0])
    points = probe_points(first, outline, latent.inputs, box)
    predicted = latent.predict(points.to(outline.dtype))
    weights = latent.weights()

    means = []
    for views, expansions in zip(outputs, kernels, strict=True):
        members = []
        for view, terms in zip(views, expansions, strict=True):
            own = pick(weights, view.member, 1)
            weighted = [replace(term, weights=term.weights * own) for term in terms]
            members.append(_assemble(latent, view, weighted))
        average = combine(members, [1 / len(members)] * len(members))
        means.append(replace(average, scale=members[0].scale))
    predicted = predicted.reshape(-1, *predicted.shape[-2:]).double().mean(0)
    check(means, points, predicted, type(latent.model).__name__)
    return means


def _assemble(latent: Latent, view: View, terms: list[Term]) -> Mean:
    """Add the prior mean to the kernel's terms, and undo the outcome transform."""
    scale = 0.0
    if latent.targets is not None:
        targets = pick(latent.targets, view.member, 1)
        targets = targets[~targets.isnan()]
        scale = float(targets.std()) if targets.min() < targets.max() else 0.0
    dtype, device = view.centers.dtype, view.centers.device
    mean = Mean(view.dim, 0.0, tuple(terms), (), scale, dtype, device)
    transform = getattr(latent.model, "outcome_transform", None)
    return untransformed(with_prior(mean, latent.prior, view), transform, view)


def _views(latent: Latent, dim: int | None) -> list[list[View]]:
    """Return, for each output, the views of the members whose average it is."""
    model = latent.model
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
    view = View(dim or expected, transform, None, latent.centers, 0)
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
    for link in chain(transform):
        if not link.transform_on_eval:
            continue
        skipped = latent.inputs is None or not link.transform_on_train
        if skipped and hasattr(link, "feature_indices"):
            return int(link.feature_indices.max()) + 1, False
        if skipped and hasattr(link, "_d"):
            return link._d, True
        if skipped and hasattr(link, "categorical_features"):
            return 1, False
    return (latent.centers if latent.inputs is None else latent.inputs).shape[-1], True
