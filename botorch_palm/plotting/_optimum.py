"""Pictures of a search and its optimum."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from botorch_palm._arguments.objective import read_objective
from botorch_palm._arguments.options import read_options
from botorch_palm._arguments.problem import read_problem
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._conversion.lock import using_gpytorch
from botorch_palm._conversion.snapshot import snapshot
from botorch_palm._driver.monitor import Monitor
from botorch_palm._driver.optimum import Optimum
from botorch_palm._judge.judge import Judge
from botorch_palm._problem.expression import Expression
from botorch_palm._problem.mean import Mean
from botorch_palm._problem.problem import Problem
from botorch_palm._records import (
    ConstraintArguments,
    ObjectiveArguments,
    SearchArguments,
    SpaceArguments,
)
from botorch_palm._result import Result
from botorch_palm._search.tree import Tree
from botorch_palm.plotting._style import BOUND, CANDIDATE, VALUE, panels


def plot_convergence(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the best value and the bound over time, and return the axes."""
    ax = ax or plt.subplots(figsize=(5, 3.2), layout="constrained")[1]
    runtime, _, value, bound = np.array(result.history).T
    ax.step(runtime, value, where="post", color=VALUE, label="best value")
    ax.step(runtime, bound, ".-", where="post", color=BOUND, label="bound")
    ax.fill_between(runtime, value, bound, step="post", color=BOUND, alpha=0.1, lw=0)
    # The first bounds can be so loose that the rest would look flat.
    values = value[np.isfinite(value)]
    reach = max(3 * np.median(abs(bound - value[-1])), 1.2 * np.ptp(values))
    if len(bound) > 8 and 0 < reach < abs(bound[0] - value[-1]):
        far = value[-1] + np.sign(bound[0] - value[-1]) * reach
        near = values[0] + 0.1 * (value[-1] - far)
        ax.set_ylim(*sorted((far, near)))
    ax.set(xlabel="seconds", ylabel="value", title=result.status.replace("_", " "))
    ax.set_xlim(left=0)
    ax.legend()
    return ax


def plot_slices(
    model: Any,
    bounds: Tensor | ArrayLike,
    result: Result,
    axes: Sequence[Axes] | None = None,
    *,
    columns: Sequence[int] | None = None,
    labels: Sequence[str] | None = None,
    posterior_transform: Any = None,
) -> list[Axes]:
    """Plot the posterior along each input through the candidate, and return the axes.

    Args:
        model: What was optimised. A model's slices show two standard deviations too.
        bounds: The `2 x d` box.
        result: The result of the search.
        axes: One for each slice.
        columns: The inputs to slice along. By default, all but tasks and categories.
        labels: The names of all `d` inputs.
        posterior_transform: As in the search.
    """
    goal = ObjectiveArguments(posterior_transform=posterior_transform)
    problem, _ = _read(model, SpaceArguments(bounds=bounds), goal)
    box, mean = problem.space.box, Expression(problem.objectives[0].node, problem.device)
    if columns is None:
        means = [source for source in mean.sources if isinstance(source, Mean)]
        held = {c for one in means for switch in one.switches for c in switch.columns}
        columns = [c for c in problem.columns if c not in held and box[0, c] < box[1, c]]
    axes = panels(axes, len(columns))
    for ax, column in zip(axes, columns, strict=True):
        x = result.candidate.double().repeat(201, 1)
        x[:, column] = _line(box, column, len(x))
        along, y = x[:, column].cpu(), mean(x).cpu()
        ax.plot(along, y, color=VALUE, label="mean")
        # What stands in for a mean has no standard deviation.
        spread = None
        if problem.note is None:
            spread = _two_sigma(model, x.to(problem.dtype), posterior_transform)
        if spread is not None:
            ax.fill_between(along, y - spread, y + spread, alpha=0.2, lw=0, label="±2 sd")
        ax.axhline(float(result.bound), color=BOUND, lw=1, ls="--", label="bound")
        ax.plot(float(result.candidate[0, column]), float(result.value), **CANDIDATE)
        ax.set_xlabel(labels[column] if labels else f"x[{column}]")
    if axes:
        axes[0].set_ylabel("posterior")
        axes[0].legend(fontsize="small")
    return axes


def plot_search(
    model: Any,
    bounds: Tensor | ArrayLike,
    ax: Axes | None = None,
    *,
    maximize: bool = True,
    atol: float | None = None,
    max_nodes: int = 20_000,
    fixed_features: Mapping[int, float] | None = None,
) -> Axes:
    """Search a mean with one or two free inputs, and draw it with the boxes.

    The arguments are those of `optimize_posterior_mean_global`. Boxes that are still open
    at `max_nodes` are red, and what no box covers was trimmed away. Returns the axes.
    """
    where = SpaceArguments(bounds=bounds, fixed_features=fixed_features)
    search = SearchArguments(atol=atol, max_nodes=max_nodes, progress=False)
    options = read_options(search, where, ConstraintArguments())
    problem, judge = _read(model, where, ObjectiveArguments(maximize=maximize))
    optimum = Optimum(problem, judge, options, Monitor(options))
    space, formulation = problem.space, optimum.formulation
    free = (space.box[0] < space.box[1]).nonzero()[:, 0].tolist()
    if len(free) not in (1, 2) or formulation.coordinates.free_columns != free:
        raise ValueError(
            "plot_search draws one or two inputs on which the mean depends. Fix the "
            "others with fixed_features."
        )
    result, closed, still_open = _search(optimum)

    count = 400 if len(free) == 1 else 150
    lines = [_line(space.box, column, count) for column in free]
    x = result.candidate.double().repeat(count ** len(free), 1)
    x[:, free] = torch.cartesian_prod(*lines).view(len(x), -1).to(x)
    y, best = formulation.expression(x).cpu(), result.candidate[0, free].tolist()
    ax = ax or plt.subplots(figsize=(5, 4), layout="constrained")[1]
    if len(free) == 1:
        for edge in np.unique(closed):
            ax.axvline(edge, color="lightgrey", lw=0.5)
        for lower, upper in still_open:
            ax.axvspan(lower, upper, color=BOUND, alpha=0.2, lw=0)
        ax.plot(lines[0], y, color=VALUE)
        best.append(float(result.value))
        ax.set_ylabel("posterior mean")
    else:
        filled = ax.contourf(*lines, y.view(count, count).T, levels=20, cmap="viridis")
        ax.figure.colorbar(filled, ax=ax, label="posterior mean")
        styles = (closed, "none", "white"), (still_open, (BOUND, 0.55), BOUND)
        for boxes, face, edge in styles:
            outlines = [[(a, b), (c, b), (c, d), (a, d)] for a, b, c, d in boxes]
            ax.add_collection(PolyCollection(outlines, fc=face, ec=edge, lw=0.5))
        ax.set_ylabel(f"x[{free[1]}]")
    ax.plot(*best, **CANDIDATE)
    goal = "Maximum" if maximize else "Minimum"
    state = "proved" if result.status == "optimal" else "not yet proved"
    ax.set(xlabel=f"x[{free[0]}]", title=f"{goal} {state} after {result.num_nodes:,} boxes")
    return ax


def _read(
    model: Any, where: SpaceArguments, goal: ObjectiveArguments
) -> tuple[Problem, Judge]:
    read = partial(read_objective, goal)
    problem, judge = read_problem(model, where, read, ConstraintArguments())
    if len(problem.columns) < problem.space.dim:
        raise ValueError(
            "To plot, pass the model and all its columns, not a wrapper that fixes some."
        )
    return problem, judge


def _search(optimum: Optimum) -> tuple[Result, NDArray[np.float64], NDArray[np.float64]]:
    """Return a result, then the closed and the open boxes as rows of both corners."""
    closed: list[Boxes] = []
    trees: list[Tree] = []

    def watch(tree: Tree) -> None:
        tree.on_close = closed.append
        trees.append(tree)

    def rows(boxes: Boxes) -> NDArray[np.float64]:
        corners = map(optimum.formulation.coordinates.unwarp, (boxes.lower, boxes.upper))
        return torch.cat(list(corners), -1).cpu().numpy()

    optimum.watch = watch
    result = optimum.prove()
    frontier = trees[-1].frontier
    is_open = frontier.bounds < trees[-1].cutoff
    closed.append(frontier.boxes[~is_open])
    return result, np.vstack(list(map(rows, closed))), rows(frontier.boxes[is_open])


def _line(box: Tensor, column: int, count: int) -> Tensor:
    lower, upper = box[:, column].tolist()
    return torch.linspace(lower, upper, count, dtype=torch.float64)


def _two_sigma(model: Any, x: Tensor, posterior_transform: Any) -> Tensor | None:
    """Return two standard deviations at `n x d` points, if there is a posterior."""
    posterior_transform = posterior_transform or getattr(model, "posterior_transform", None)
    model = model if hasattr(model, "posterior") else getattr(model, "model", None)
    if model is None:
        return None
    with using_gpytorch():
        posterior = snapshot(model).posterior(x, posterior_transform=posterior_transform)
        variance = getattr(posterior, "mixture_variance", posterior.variance)
    return 2 * variance.reshape(-1).clamp(min=0).sqrt().cpu()
