"""One Gaussian process, and the means of its outputs."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.multitask import MultiTaskGP
from gpytorch import settings
from torch import Tensor

from botorch_palm._conversion.features import chain
from botorch_palm._conversion.kernels import Expansion, expand
from botorch_palm._conversion.latent import Latent
from botorch_palm._conversion.lock import using_gpytorch
from botorch_palm._conversion.members import pick
from botorch_palm._conversion.outputs import Output, is_logarithm, links, untransformed
from botorch_palm._conversion.priors import with_prior, with_slopes
from botorch_palm._conversion.variances import MAX_POINTS, refusal, variance_of
from botorch_palm._conversion.view import Tasks, View
from botorch_palm._formula.node import Node
from botorch_palm._problem.mean import Mean, combine, require_finite
from botorch_palm._problem.space import Space


class Process:
    """Reads a GP's structure at once, and its weights after it has predicted.

    Reading the structure first gives a clear refusal where a prediction might crash.

    Attributes:
        view: How the first output sees the columns.
        outline: That output's mean with all weights 1.
    """

    def __init__(self, latent: Latent, space: Space | None, with_variance: bool) -> None:
        self.latent = latent
        self._transform = getattr(latent.model, "outcome_transform", None)
        if with_variance or any(map(is_logarithm, links(self._transform))):
            if (count := latent.centers.shape[-2]) > MAX_POINTS:
                raise refusal(f"a model of {count:,} points")
            latent.predict_variances()
        outputs = _views(latent, None if space is None else space.dim)
        self._outputs = [
            [(view, expand(latent.kernel, view)) for view in o] for o in outputs
        ]
        self.view, expansion = self._outputs[0][0]
        self.dtype = self.view.centers.dtype
        self.outline = self._assemble(
            self.view, expansion, self.view.own_centers[:, 0] ** 0
        )[0]
        continuous = {*range(self.view.dim)} if space is None else space.continuous
        for switch in self.outline.switches:
            if switch.foreign and len(switch.columns) == self.view.dim and continuous:
                raise UnsupportedError(switch.refusal)
        if space is not None:
            require_finite(self.outline.warpings, space.box)

    def check_tasks(self, points: Tensor) -> None:
        """Raise our own error for a task that the model does not know."""
        if self.view.tasks is not None:
            self.view.indexed(self.view.run(points))

    def outputs(self) -> list[Output]:
        weights, outputs = self.latent.weights(), []
        least = settings.min_variance.value(self.dtype)
        family = self if isinstance(self.latent.model, MultiTaskGP) else None
        for output in self._outputs:
            members = [
                self._assemble(view, e, pick(weights, view.member, 1)) for view, e in output
            ]
            means = [mean for mean, _, _ in members]
            average = replace(
                combine(means, [1 / len(means)] * len(means)), scale=means[0].scale
            )
            _, factor, exponential = members[0]
            read = partial(self._variance, [view for view, _ in output], factor)
            outputs.append(Output(Node(source=average), read, least, exponential, family))
        return outputs

    def _variance(self, views: list[View], factor: Node) -> Node:
        if len(views) > 1:
            raise refusal(f"an ensemble, such as this {type(self.latent.model).__name__},")
        with using_gpytorch():
            return factor**2 * Node(source=variance_of(self.latent, views[0]))

    def _assemble(
        self, view: View, expansion: Expansion, weights: Tensor
    ) -> tuple[Mean, Node, tuple[float, float] | None]:
        """Add the prior mean to the kernel's terms, and undo the outcome transform."""
        latent, scale = self.latent, 0.0
        if latent.targets is not None:
            targets = pick(latent.targets, view.member, 1)
            targets = targets[~targets.isnan()]
            scale = float(targets.std()) if targets.min() < targets.max() else 0.0
        components = tuple(
            replace(t, weights=t.weights * weights) for t in expansion.components
        )
        mean = Mean(
            view.dim, 0.0, components, (), scale, view.centers.dtype, view.centers.device
        )
        for index, variance in expansion.linear:
            # Each sign has a ramp of its own, so that their sizes show what cancels.
            pulls = variance * weights * view.indexed(view.own_centers)[:, index]
            sums = pulls.clamp(min=0).sum(), pulls.clamp(max=0).sum()
            mean = with_slopes(mean, [(index, float(slope)) for slope in sums], view)
        mean = with_prior(mean, latent.prior_of(view.member), view)
        return untransformed(mean, self._transform, view)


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
