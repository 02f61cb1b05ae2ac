import numpy as np
import pytest
from matplotlib import pyplot as plt

from botorch_palm import optimize_posterior_mean_global
from botorch_palm.plotting import plot_convergence, plot_search, plot_slices
from test.models import fitted, predict, unit_box

UNIT = unit_box(3)


@pytest.fixture(scope="module")
def solved():
    model = fitted(UNIT)
    yield model, optimize_posterior_mean_global(model, UNIT)
    plt.close("all")


def test_convergence_draws_the_history_on_the_given_axes(solved):
    _, result = solved
    ax = plt.subplots()[1]
    assert plot_convergence(result, ax) is ax
    assert list(ax.lines[1].get_ydata()) == [entry.bound for entry in result.history]


def test_slices_follow_the_posterior(solved):
    model, result = solved
    axes = plot_slices(model, UNIT, result, labels="abc")
    assert [ax.get_xlabel() for ax in axes] == list("abc")
    end = result.candidate.clone()
    end[0, 1] = 1
    assert axes[1].lines[0].get_ydata()[-1] == pytest.approx(predict(model, end).item())
    with pytest.raises(ValueError, match="3 axes"):
        plot_slices(model, UNIT, result, axes[:2])


def drawn_boxes(ax):
    """Return the corners of the closed boxes, and of the open ones."""
    return [np.array([p.vertices for p in c.get_paths()]) for c in ax.collections[-2:]]


def test_search_draws_boxes_inside_the_bounds(solved):
    model, _ = solved
    closed, still_open = drawn_boxes(plot_search(model, UNIT, fixed_features={0: 0.5}))
    assert len(closed) > 3
    assert 0 <= closed.min() < closed.max() <= 1
    assert len(still_open) == 0
    ax = plot_search(model, UNIT, fixed_features={0: 0.5}, max_nodes=1)
    assert len(drawn_boxes(ax)[1]) == 1
    ax = plot_search(model, UNIT, fixed_features={0: 0.5, 1: 0.5})
    assert "imum proved after" in ax.get_title()
    with pytest.raises(ValueError, match="one or two inputs"):
        plot_search(model, UNIT)
