"""The picture of a Pareto front."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import NDArray

from botorch_palm._front import Front
from botorch_palm._numbers import as_float64
from botorch_palm.integration import Recommendations
from botorch_palm.plotting._style import BOUND, VALUE, names_of, panels

Array = NDArray[np.float64]
_OBSERVED: dict[str, Any] = {"color": "grey", "label": "observed"}


def plot_front(
    front: Front | Recommendations,
    observed: Any = None,
    axes: Axes | Sequence[Axes] | None = None,
    *,
    labels: Sequence[str] | None = None,
) -> list[Axes]:
    """Plot a front, with its gap in red, and return the axes.

    Two objectives take one panel. Three take a panel for each pair, coloured by the third.
    More take one panel of parallel axes, on each of which up is better.

    Args:
        front: From `optimize_pareto_global`, or from an adapter's `pareto_front`.
        observed: The `n x k` measured objectives. With an adapter's front, it may be a
            table that has the objectives' names among its columns.
        axes: One for each panel.
        labels: The names of the `k` objectives.
    """
    own = front._front if isinstance(front, Recommendations) else front
    if not isinstance(own, Front):
        raise TypeError("plot_front takes a Pareto front. For regions, use plot_regions.")
    values, gap = own.values.double().cpu().numpy(), own.gap.cpu().numpy()
    count, signs = len(gap), np.where(own._maximize, 1.0, -1.0)
    keys = list(front.gap if isinstance(front.gap, dict) else ())
    names = names_of(labels, keys or [f"objective {index}" for index in range(count)])
    if keys and hasattr(observed, "columns"):
        observed = observed[keys].to_numpy(float, copy=True)
    seen = (
        values[:0] if observed is None else as_float64(observed, "observed").cpu().numpy()
    )
    if seen.shape[1:] != (count,):
        raise ValueError(f"observed must be n x {count}, but has shape {seen.shape}.")

    if count > 3:
        axes = panels(axes, 1, (1.4 * count, 4))
        _parallel_axes(axes[0], values, gap, signs, seen, names)
    else:
        pairs = [list(pair) for pair in itertools.combinations(range(count), 2)]
        axes = panels(axes, len(pairs), (5, 4) if count == 2 else (4.2, 3.5), False)
        for ax, pair in zip(axes, pairs, strict=True):
            _plane(ax, pair, values, names)
            _band(ax, values[:, pair], gap[pair], signs[pair])
            if len(seen):
                ax.plot(*seen[:, pair].T, "x", markersize=4, zorder=1, **_OBSERVED)
    axes[0].legend(fontsize="small")
    points = f"{len(values):,} point{'s' * (len(values) > 1)}"
    axes[0].set_title(f"{points}, {own.status.replace('_', ' ')}")
    return axes


def _plane(ax: Axes, pair: list[int], values: Array, names: list[str]) -> None:
    """Draw the points in two objectives, coloured by any third."""
    style: dict[str, Any] = {
        "s": 30 if len(values) < 30 else 6,
        "label": "front",
        "zorder": 3,
    }
    x, y = values[:, pair].T
    others = [index for index in range(len(names)) if index not in pair]
    if others:
        dots = ax.scatter(x, y, c=values[:, others[0]], **style)
        ax.figure.colorbar(
            dots, ax=ax, label=f"colour: {names[others[0]]}", pad=0.01, shrink=0.6
        )
    else:
        ax.scatter(x, y, color=VALUE, **style)
    ax.set(xlabel=names[pair[0]], ylabel=names[pair[1]])


def _band(ax: Axes, values: Array, gap: Array, signs: Array) -> None:
    """Shade from what `n x 2` values dominate to what they do when better by the gap."""
    if not np.isfinite(gap).all():
        return
    gains = values * signs
    gains = gains[np.lexsort(-gains.T[::-1])]
    before = np.r_[-np.inf, np.maximum.accumulate(gains[:-1, 1])]
    x, y = gains[gains[:, 1] > before].T
    steps = np.column_stack([x.repeat(2)[1:], y.repeat(2)[:-1]])
    beyond = np.vstack([[x[0] + gap[0], y[0]], steps + gap, [x[-1], y[-1] + gap[1]]])
    outline = np.vstack([steps[::-1], beyond]) * signs
    ax.fill(*outline.T, color=BOUND, alpha=0.2, lw=0, label="gap")
    ax.plot(*(beyond * signs).T, color=BOUND, lw=0.8, zorder=4, label="bound")


def _parallel_axes(
    ax: Axes, values: Array, gap: Array, signs: Array, seen: Array, names: list[str]
) -> None:
    """Draw a line for each point, and the gap above each objective's best value."""
    best = (values * signs).max(0)
    bound = best + np.where(np.isfinite(gap), gap, 0)
    gains = np.vstack([values * signs, seen * signs, bound])
    low, high = np.nanmin(gains, 0), np.nanmax(gains, 0)
    span, places = np.where(high > low, high - low, 1), np.arange(len(names))

    def lines(points: Array) -> list[Array]:
        return [np.column_stack([places, row]) for row in (points * signs - low) / span]

    alpha = min(1, max(0.03, 20 / len(values)))
    ax.add_collection(LineCollection(lines(values), color=VALUE, lw=1, alpha=alpha))
    ax.plot([], [], color=VALUE, label="front")
    if len(seen):
        ax.plot(*np.vstack(lines(seen)).T, "x", markersize=4, zorder=3, **_OBSERVED)
    ax.vlines(places, 0, 1, color="black", lw=0.8)
    if np.isfinite(gap).all():
        ends = (best - low) / span, (bound - low) / span
        ax.vlines(places, *ends, color=BOUND, lw=6, label="gap", zorder=4)
    for place, bottom, top in zip(places, low * signs, high * signs, strict=True):
        ax.text(float(place), -0.02, f"{bottom:.4g}", ha="center", va="top")
        ax.text(float(place), 1.02, f"{top:.4g}", ha="center", va="bottom")
    ax.set_xticks(places, names)
    ax.set(xlim=(-0.4, len(names) + 0.1), ylim=(-0.1, 1.1), yticks=[], ylabel="better →")
