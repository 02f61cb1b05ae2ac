"""Watching a search: its history, the progress bar, the log and the callback."""

from __future__ import annotations

import logging
import math
import sys
import time
from typing import Any

import torch
from tqdm import tqdm

from botorch_palm._arguments.options import Options
from botorch_palm._driver.formulation import Formulation
from botorch_palm._result import Forecast, Milestone, State
from botorch_palm._search.forecast import forecast
from botorch_palm._search.threads import team_if_free
from botorch_palm._search.tree import Tree

logger = logging.getLogger("botorch_palm")

_QUIET_SECONDS = 2.0
_MAX_HISTORY = 1000
# A forecast may take these seconds, or this share of the time so far if that is more.
_FORECAST_SECONDS, _FORECAST_SHARE = 0.4, 0.03


class Monitor:
    """Reports on a call's trees in the user's units. Call it between batches.

    Attributes:
        history: What has been seen.
        forecast: What was left at the last look. Only a progress line or a limit pays for
            one.
    """

    _tree: Tree
    _formulation: Formulation
    _bound: float

    def __init__(self, options: Options) -> None:
        self._started = options.started
        self._callback, self._progress = options.callback, options.progress
        self._grad_enabled = torch.is_grad_enabled()
        self._bar: Any = None
        self.history: list[Milestone] = []
        self.forecast: Forecast | None = None
        self._looked_at = (0.0, 0)

    @property
    def bound(self) -> float:
        """The best bound so far."""
        return self._formulation.units.outcome_bound(self._bound)

    @property
    def num_nodes(self) -> int:
        return self._tree.num_nodes

    def follow(self, tree: Tree, formulation: Formulation) -> None:
        """Turn to a new tree, which takes over the last one's bound and count of boxes."""
        if self.history:
            # The units differ by a power of two, so this is exact.
            ratio = self._formulation.units.unit / formulation.units.unit
            tree.floor = max(tree.floor, self._bound * ratio)
            tree.num_nodes = self.num_nodes
        self._tree, self._formulation, self._bound = tree, formulation, tree.floor

    def __call__(self) -> bool:
        """Take note of the state, and say whether the callback wants to stop."""
        milestone = self.record()
        if self._callback is None:
            return False
        with torch.inference_mode(False), torch.set_grad_enabled(self._grad_enabled):
            return bool(self._callback(self._state(milestone)))

    def record(self) -> Milestone:
        tree, units = self._tree, self._formulation.units
        self._bound = min(max(self._bound, tree.bound), tree.incumbent.value)
        milestone = Milestone(
            runtime=time.monotonic() - self._started,
            num_nodes=tree.num_nodes,
            value=units.outcome(tree.incumbent.value),
            bound=self.bound,
        )
        if len(self.history) >= _MAX_HISTORY:
            del self.history[_MAX_HISTORY // 4 :: 2]
        self.history.append(milestone)
        logger.debug("%s, with %d boxes open", milestone, len(tree.frontier))
        self._show(milestone)
        return milestone

    def look_ahead(self) -> None:
        first, last, now = self.history[0], self.history[-1], time.monotonic()
        pace = (last.runtime - first.runtime) / max(1, last.num_nodes - first.num_nodes)
        deadline = now + max(_FORECAST_SECONDS, _FORECAST_SHARE * last.runtime)
        with team_if_free():
            self.forecast = forecast(self._tree, pace or math.inf, deadline)
        self._looked_at = last.runtime, last.num_nodes

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _state(self, milestone: Milestone) -> State:
        incumbent, candidate = self._tree.incumbent, None
        value, bound = torch.tensor(milestone[2:], dtype=torch.float64)
        if incumbent.exists:
            candidate, value, bound = self._formulation.answer(incumbent, self.bound)
            candidate = candidate[:, self._formulation.problem.columns]
        gap = (bound - value).abs()
        return State(candidate, value, bound, gap, milestone.num_nodes, milestone.runtime)

    def _show(self, milestone: Milestone) -> None:
        runtime, num_nodes, value, bound = milestone
        if self._progress is None and runtime >= _QUIET_SECONDS:
            self._progress = _is_watched()
        if not self._progress:
            return
        text = (
            f"value {value:.6g}, bound {bound:.6g}, gap {abs(bound - value):.2g}, "
            f"{num_nodes:,} boxes in {runtime:.0f} s"
        )
        if runtime >= max(_QUIET_SECONDS, 3 * self._looked_at[0]):
            self.look_ahead()
        if self.forecast is not None and not self._tree.is_finished:
            done = num_nodes - self._looked_at[1]
            if done >= self.forecast.boxes and runtime >= 1.3 * self._looked_at[0]:
                self.look_ahead()
            elif done < self.forecast.boxes:
                text += f", {self.forecast.after(done).duration} left"
        if self._bar is None:
            # The plain bar, because a notebook's widget bar needs another package.
            self._bar = tqdm(desc=text, bar_format="{desc}", miniters=1)
        self._bar.set_description_str(text, refresh=False)
        self._bar.update()


def _is_watched() -> bool:
    """Say whether standard error goes to a terminal or a notebook's cell."""
    stream = sys.stderr
    in_notebook = type(stream).__module__.startswith("ipykernel")
    return stream is not None and (in_notebook or stream.isatty())
