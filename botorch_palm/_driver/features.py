"""From the parts of a mean or a variance that read features to their compiled leaves."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache

from torch import Tensor

from botorch_palm._compiled.features import Function, OnFeatures, Part
from botorch_palm._compiled.restriction import Placement, restrict
from botorch_palm._compiled.variance import CompiledVariance
from botorch_palm._compiled.waves import CompiledWaves
from botorch_palm._driver.coordinates import Coordinates
from botorch_palm._formula.node import Node, column, sources, total
from botorch_palm._formula.vector import VectorFormula
from botorch_palm._problem.mean import Component, Mean
from botorch_palm._problem.variance import Variance
from botorch_palm._problem.warping import Warping


class FeatureCompiler:
    """Compiles what does not read the search's coordinates as they are.

    That is a kernel of features, a sum of waves, and whatever sees a column through another
    warping than its coordinate's. The warped column is then a feature like any other.

    Args:
        coordinates: The search's.
        localised: Writes nodes of the user's columns in terms of them.
        samples: Gives `n x d` points across the roots.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        localised: Callable[[Sequence[Node]], list[Node]],
        samples: Callable[[], Tensor],
    ) -> None:
        self._local = cache(lambda features: localised(features.nodes))
        self._samples = samples
        self._warpings, self._free = coordinates.warpings, coordinates.free_columns
        self._points = coordinates.corners[0]
        self._warped = cache(self._warped_column)

    def is_plain(self, mean: Mean) -> bool:
        """Say whether all of a mean reads the coordinates as they are."""
        is_bent = any(self._is_bent(*pair) for pair in mean.warpings)
        return not (is_bent or mean.waves) and all(map(self._is_plain, mean.components))

    def split(self, mean: Mean) -> tuple[Mean, Node]:
        """Return the plain part of a mean, and the rest as a node with a compiled leaf."""
        parts: list[tuple[Function, list[Node]]] = []
        for group in self._groups([t for t in mean.components if not self._is_plain(t)]):
            inputs, placement = self._placed(group)
            kernels = replace(mean, offset=0.0, ramps=(), components=tuple(group))
            parts.append(
                (restrict(kernels, self._points, self._free, None, placement), inputs)
            )
        for waves in mean.waves:
            compiled = CompiledWaves(waves.amplitudes, waves.frequencies, waves.phases)
            parts.append((compiled, [*self._local(waves.features)]))
        bent = [ramp for ramp in mean.ramps if self._is_bent(ramp.column, ramp.warping)]
        rest = [ramp.slope * self._warped(ramp.column, ramp.warping) for ramp in bent]
        rest += [Node(source=self._leaf(parts))] if parts else []
        components = tuple(filter(self._is_plain, mean.components))
        ramps = tuple(ramp for ramp in mean.ramps if ramp not in bent)
        return replace(mean, components=components, ramps=ramps, waves=()), total(rest)

    def variance(self, variance: Variance, is_std: bool) -> CompiledVariance | OnFeatures:
        if all(map(self._is_plain, variance.components)):
            compiled = CompiledVariance.of(variance, self._points, self._free)
            return replace(compiled, is_std=is_std)
        inputs, placement = self._placed(variance.components)
        compiled = CompiledVariance.of(variance, self._points, self._free, placement)
        return self._leaf([(replace(compiled, is_std=is_std), inputs)])

    def _is_bent(self, index: int, warping: Warping) -> bool:
        return self._warpings.get(index, warping) != warping

    def _is_plain(self, component: Component) -> bool:
        if component.features is None:
            return not any(self._is_bent(*pair) for pair in component.warpings)
        return self._warpings.keys().isdisjoint(component.features.columns)

    def _groups(self, components: Sequence[Component]) -> list[list[Component]]:
        """Gather the components that have the same inputs."""
        groups: dict[Hashable, list[Component]] = defaultdict(list)
        for component in components:
            groups[*self._varying(component).values()].append(component)
        return list(groups.values())

    def _placed(self, components: Sequence[Component]) -> tuple[list[Node], Placement]:
        """List the inputs that vary, in a block for each group, which keeps their order."""
        inputs: list[Node] = []
        starts: dict[Hashable, int] = {}
        positions = []
        for varying in map(self._varying, components):
            if (nodes := tuple(varying.values())) not in starts:
                starts[nodes] = len(inputs)
                inputs += nodes
            positions.append({j: starts[nodes] + n for n, j in enumerate(varying)})
        return inputs, Placement(len(inputs), positions)

    def _varying(self, component: Component) -> dict[int, Node]:
        """Return the inputs that read a free column, by their numbers in the factors."""
        free = self._warpings.keys()
        if component.features is None:
            pairs = sorted(dict(component.warpings).items())
            return {c: self._warped(c, warping) for c, warping in pairs if c in free}
        features = component.features
        return {
            index: self._local(features)[index]
            for index, node in enumerate(features.nodes)
            if not free.isdisjoint(sources(node))
        }

    def _warped_column(self, index: int, warping: Warping) -> Node:
        """Return a column's image, by the steps that its coordinate has not taken."""
        taken = len(self._warpings.get(index, warping).steps)
        return Warping(warping.steps[taken:]).of(column(index))

    def _leaf(self, parts: list[tuple[Function, list[Node]]]) -> OnFeatures:
        nodes = list(dict.fromkeys(node for _, inputs in parts for node in inputs))
        rows, samples = {node: row for row, node in enumerate(nodes)}, self._samples()
        read = sorted(sources(*nodes)) or self._free[:1]
        return OnFeatures(
            VectorFormula(nodes, [*map(column, read)], samples.device),
            [self._free.index(index) for index in read],
            tuple(Part(f, [rows[node] for node in inputs]) for f, inputs in parts),
            samples,
        )
