"""The picture of the near-optimal regions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes

from botorch_palm._arguments.space import read_box
from botorch_palm._regions import Regions
from botorch_palm.integration import Recommendations
from botorch_palm.integration._fixed import is_number
from botorch_palm.plotting._style import CANDIDATE, VALUE, names_of, panels

_MAX_SHOWN = 12


def plot_regions(
    regions: Regions | Recommendations,
    bounds: Any = None,
    axes: Axes | Sequence[Axes] | None = None,
    *,
    labels: Sequence[str] | None = None,
) -> list[Axes]:
    """Plot the best regions' ranges, with a panel for each input, and return the axes.

    Args:
        regions: From `near_optimal_regions`, or from an adapter's `alternatives`.
        bounds: What the panels span: `2 x d`, or `{name: (lower, upper)}` for some of an
            adapter's parameters. By default they span the regions.
        axes: One for each input.
        labels: The names of the inputs.
    """
    points, ranges, values = (rows[:_MAX_SHOWN] for rows in _read(regions))
    keys, rows = list(points[0]), range(len(points))
    if bounds is not None and not isinstance(bounds, Mapping):
        box = read_box(bounds).T.tolist()
        if len(box) != len(keys):
            raise ValueError(f"bounds must be 2 x {len(keys)}, but is 2 x {len(box)}.")
        bounds = dict(zip(keys, box, strict=True))
    if unknown := [name for name in bounds or () if name not in keys]:
        raise ValueError(f"bounds names {unknown}, but the inputs are {keys}.")
    names = names_of(labels, keys)
    axes = panels(axes, len(keys), (2.5, 1.2 + 0.3 * len(rows)))
    for ax, key, name in zip(axes, keys, names, strict=True):
        best, spans = [point[key] for point in points], [own[key] for own in ranges]
        if all(len(span) == 2 and all(map(is_number, span)) for span in spans):
            lower, widths = [a for a, _ in spans], [b - a for a, b in spans]
            ax.barh(rows, widths, 0.6, lower, color=VALUE, alpha=0.5, edgecolor=VALUE)
            if bounds and key in bounds and bounds[key][0] < bounds[key][1]:
                ax.set_xlim(*bounds[key])
            else:
                ax.use_sticky_edges = False
        else:
            dots = [(str(x), row) for row, span in enumerate(spans) for x in span]
            ax.plot(*zip(*dots, strict=True), "s", color=VALUE, alpha=0.5, markersize=12)
            ax.set_xlim(-0.5, len({label for label, _ in dots}) - 0.5)
            best = [str(label) for label in best]
        ax.plot(best, rows, **CANDIDATE)
        ax.set_yticks(rows, [f"{value:.5g}" for value in values])
        ax.set(xlabel=name, ylim=(len(rows) - 0.4, -0.6))
    shown = f"{len(rows)} of " * (len(rows) < len(regions))
    count = f"{shown}{len(regions):,} region{'s' * (len(regions) > 1)}"
    axes[0].set(ylabel="best value", title=f"{count}, {regions.status.replace('_', ' ')}")
    return axes


def _read(regions: Any) -> tuple[list[Any], list[Any], list[Any]]:
    """Return each region's `{input: value}`, its `{input: range}` and its best value."""
    if isinstance(regions, Recommendations) and regions.ranges is not None:
        values = [value for row in regions.values for value in row.values()]
        return regions.parameters, regions.ranges, values
    if not isinstance(regions, Regions):
        raise TypeError("plot_regions takes regions. For a Pareto front, use plot_front.")

    def named(entries: list[Any]) -> dict[str, Any]:
        return {f"x[{column}]": entry for column, entry in enumerate(entries)}

    return (
        [named(region.candidate[0].tolist()) for region in regions],
        [named(region.bounds.T.tolist()) for region in regions],
        [float(region.value) for region in regions],
    )
