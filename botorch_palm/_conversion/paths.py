"""A sample path of a GP, as Thompson sampling draws it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import ModelList
from botorch.sampling.pathwise import KernelEvaluationMap, KernelFeatureMap
from torch import Tensor

from botorch_palm._conversion.latent import Latent, latent_of
from botorch_palm._conversion.members import pick
from botorch_palm._conversion.view import View
from botorch_palm._problem.features import Features, Waves


class SamplePath(Latent):
    """By Matheron's rule: a sample of the prior, plus a kernel sum that fits the data."""

    is_sample = True

    def __init__(self, model: Any, path: Any) -> None:
        self._prior, self._update = path["prior_paths"], path["update_paths"]
        maps = type(self._prior.feature_map), type(self._update.feature_map)
        if maps != (KernelFeatureMap, KernelEvaluationMap):
            raise UnsupportedError(
                f"A path of {maps[0].__name__} features is not supported. Draw it with "
                "get_matheron_path_model."
            )
        if self._update.is_ensemble:
            raise UnsupportedError(
                f"A path of an ensemble, such as this {type(model).__name__}, is one path "
                "for each member. Draw it from a model of one member."
            )
        posterior = latent_of(model)
        super().__init__(model, posterior.holder)
        self.inputs, self.targets = posterior.inputs, posterior.targets
        self.centers = self._update.feature_map.points

    def weights(self) -> Tensor:
        return self._update.weight

    def waves(self, view: View) -> tuple[Waves, ...]:
        """Write each pair of random features, `a sin θ + b cos θ`, as one cosine."""
        features, member = self._prior.feature_map, view.member
        count, dim = features.weight.shape[-2], len(view.features)
        units = torch.eye(dim).to(view.centers).expand(*features.batch_shape, dim, dim)
        scaling = pick(features.input_transform(units), member, 2)
        at_zero = features.output_transform(units.new_zeros(*units.shape[:-2], 1, count))
        size = pick(at_zero, member, 2)[0, count:]
        sines, cosines = pick(self._prior.weight, member, 1).split(count)
        frequencies = pick(features.weight, member, 2) @ scaling.T
        read = frequencies.any(0).nonzero()[:, 0].tolist()
        inputs = Features(tuple(map(view.node, read)), view.centers.device)
        phases = -sines.atan2(cosines)
        return (Waves(size * sines.hypot(cosines), frequencies[:, read], phases, inputs),)


def paths_of(model: Any) -> Iterator[SamplePath]:
    """Yield the paths of a private copy of a `MatheronPathModel`."""
    if model.sample_shape.numel() > 1:
        raise UnsupportedError(
            f"This {type(model).__name__} holds {model.sample_shape.numel()} paths, each "
            "with its own optimum. Draw one at a time, with no sample_shape."
        )
    if isinstance(model.model, ModelList):
        yield from map(SamplePath, model.model.models, model._path)
    else:
        yield SamplePath(model.model, model._path)
