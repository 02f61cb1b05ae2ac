"""Watching a search: the progress line, the forecast, the log and the callback."""

from __future__ import annotations

import logging
import math
import sys
import time
from collections.abc import Sequence
from typing import Any, Protocol

import torch
from tqdm import tqdm

from botorch_palm._arguments.options import Options
from botorch_palm._result import Forecast, State, Status
from botorch_palm._search.forecast import divided_columns, forecast
from botorch_palm._search.threads import team_if_free
from botorch_palm._search.tree import Tree

logger = logging.getLogger("botorch_palm")

_QUIET_SECONDS = 2.0
# A forecast may take these seconds, or this share of the time so far if that is more.
_FORECAST_SECONDS, _FORECAST_SHARE = 0.4, 0.03


class Reporter(Protocol):
    """Tells of a tree in the user's units."""

    def record(self, runtime: float) -> str:
        """Take note of what is proved by now, and put it in a few words."""

    def state(self, runtime: float) -> State:
        """Return what the callback sees."""


class Monitor:
    """Follows a call's trees, one after another. Call it between batches."""

    _tree: Tree
    _reporter: Reporter
    _input_names: Sequence[str]

    def __init__(self, options: Options) -> None:
        self._started = options.started
        self._callback, self._progress = options.callback, options.progress
        self._grad_enabled = torch.is_grad_enabled()
        self._bar: Any = None
        self._forecast: Forecast | None = None
        # The seconds and the boxes at the tree's first batch, and at the last forecast.
        self._first: tuple[float, int] | None = None
        self._looked_at = (0.0, 0)

    def follow(
        self, tree: Tree, reporter: Reporter, input_names: Sequence[str] = ()
    ) -> None:
        self._input_names = input_names
        self._tree, self._reporter, self._first, self._forecast = tree, reporter, None, None

    def __call__(self) -> bool:
        """Take note of the state, and say whether the callback wants to stop."""
        runtime = self.record()
        if self._callback is None:
            return False
        with torch.inference_mode(False), torch.set_grad_enabled(self._grad_enabled):
            return bool(self._callback(self._reporter.state(runtime)))

    def record(self) -> float:
        """Take note of the state, and return the seconds so far."""
        runtime, tree = time.monotonic() - self._started, self._tree
        self._first = self._first or (runtime, tree.num_nodes)
        proved = self._reporter.record(runtime)
        text = f"{proved}, {tree.num_nodes:,} boxes in {runtime:.0f} s"
        logger.debug("%s, with %d boxes open", text, len(tree.frontier))
        if self._progress is None and runtime >= _QUIET_SECONDS:
            self._progress = _is_watched()
        if self._progress:
            self._show(text + self._time_left(runtime))
        return runtime

    def look_ahead(self) -> Forecast | None:
        """Make a forecast. Only a progress line or a limit pays for one."""
        now, num_nodes = time.monotonic(), self._tree.num_nodes
        if self._forecast is not None and num_nodes == self._looked_at[1]:
            return self._forecast
        runtime, (start, before) = now - self._started, self._first or (0.0, 0)
        pace = (runtime - start) / (num_nodes - before) if num_nodes > before else math.inf
        deadline = now + max(_FORECAST_SECONDS, _FORECAST_SHARE * runtime)
        with team_if_free():
            self._forecast = forecast(self._tree, pace, deadline)
        if self._forecast is not None:
            names = (self._input_names[column] for column in divided_columns(self._tree))
            self._forecast = self._forecast._replace(inputs=tuple(filter(None, names)))
        self._looked_at = runtime, num_nodes
        return self._forecast

    def note_early_stop(self) -> None:
        assert self._forecast is not None
        self._forecast = self._forecast._replace(is_hopeless=True)

    def forecast_under(self, status: Status) -> Forecast | None:
        """Return the last forecast, if a higher limit would help a search that ended so."""
        return self._forecast if status in (Status.TIME_LIMIT, Status.NODE_LIMIT) else None

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _time_left(self, runtime: float) -> str:
        if runtime >= max(_QUIET_SECONDS, 3 * self._looked_at[0]):
            self.look_ahead()
        if self._forecast is None or self._tree.is_finished:
            return ""
        done = self._tree.num_nodes - self._looked_at[1]
        if done < self._forecast.boxes:
            return f", {self._forecast.after(done).duration} left"
        if runtime >= 1.3 * self._looked_at[0]:
            self.look_ahead()
        return ""

    def _show(self, text: str) -> None:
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
