"""The colours and the panels that the pictures share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes

VALUE, BOUND = "tab:blue", "tab:red"
CANDIDATE: dict[str, Any] = {
    "marker": "*",
    "markersize": 14,
    "color": "gold",
    "markeredgecolor": "black",
    "linestyle": "",
    "clip_on": False,
    "zorder": 5,
    "label": "candidate",
}


def panels(
    axes: Axes | Sequence[Axes] | None,
    count: int,
    size: tuple[float, float] = (2.5, 2.6),
    share_y: bool = True,
) -> list[Axes]:
    """Return the user's axes, or else new ones of this size in inches, four to a row."""
    if axes is not None:
        given = list(np.ravel(np.asarray(axes)))
        if len(given) != count:
            raise ValueError(f"Give {count} axes, one for each panel, not {len(given)}.")
        return given
    across = max(1, min(count, 4))
    down = max(1, -(-count // across))
    inches = size[0] * across + 0.5, size[1] * down
    _, grid = plt.subplots(
        down, across, figsize=inches, sharey=share_y, squeeze=False, layout="constrained"
    )
    for spare in grid.flat[count:]:
        spare.remove()
    return list(grid.flat[:count])


def names_of(labels: Sequence[str] | None, defaults: Sequence[Any]) -> list[str]:
    if labels is not None and len(labels) != len(defaults):
        raise ValueError(f"Give {len(defaults)} labels, not {len(labels)}.")
    return [str(name) for name in (defaults if labels is None else labels)]
