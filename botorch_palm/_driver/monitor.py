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
# A search is hopeless if two forecasts in a row are so many times its limit. Forecasts have
# been 140 times too long. The first comes after these seconds, or this share of the limit.
_HOPELESS, _PATIENCE, _PATIENCE_SHARE = 200, 3.0, 0.3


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
        self._limit, self._next_verdict, self._was_hopeless = (
            options.timeout_sec,
            math.inf,
            False,
        )
        if options.may_give_up:
            self._next_verdict = min(_PATIENCE, _PATIENCE_SHARE * self._limit)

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
        text = (
            f"{self._reporter.record(runtime)}, {tree.num_nodes:,} boxes in {runtime:.0f} s"
        )
        logger.debug("%s, with %d boxes open", text, len(tree.frontier))
        if self._progress is None and runtime >= _QUIET_SECONDS:
            self._progress = _is_watched()
        if self._progress:
            self._show(text + self._time_left(runtime))
        return runtime

    def look_ahead(self) -> None:
        """Make a forecast. Only a progress line or a limit pays for one."""
        now, num_nodes = time.monotonic(), self._tree.num_nodes
        if self._forecast is not None and num_nodes == self._looked_at[1]:
            return
        runtime, (start, before) = now - self._started, self._first or (0.0, 0)
        pace = (runtime - start) / (num_nodes - before) if num_nodes > before else math.inf
        deadline = now + max(_FORECAST_SECONDS, _FORECAST_SHARE * runtime)
        with team_if_free():
            self._forecast = forecast(self._tree, pace, deadline)
        if self._forecast is not None:
            names = (self._input_names[column] for column in divided_columns(self._tree))
            self._forecast = self._forecast._replace(inputs=tuple(filter(None, names)))
        self._looked_at = runtime, num_nodes

    def is_hopeless(self) -> bool:
        """Say whether a search for one point is far beyond its default time limit.

        A set gets better for as long as it is searched, so it is never given up.
        """
        tree, runtime = self._tree, time.monotonic() - self._started
        if runtime < self._next_verdict or not tree.incumbent.is_one_point:
            return False
        was_hopeless, self._was_hopeless = self._was_hopeless, False
        if 16 * len(tree.frontier) > tree.num_nodes:  # The tree still grows.
            if was_hopeless:
                # The forecast knows nothing of the shell bounds that are yet to be tried.
                tree.review(self._started + self._limit, self._limit / runtime)
            self.look_ahead()
            seconds = self._forecast.seconds if self._forecast else 0.0
            self._was_hopeless = seconds > _HOPELESS * self._limit
        self._next_verdict = runtime * (1.25 if self._was_hopeless else 2.5)
        if not (was_hopeless and self._was_hopeless and self._forecast):
            return False
        self._forecast = self._forecast._replace(is_hopeless=True)
        return True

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
