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


def test_search_draws_boxes_inside_the_bounds(solved):
    model, _ = solved
    ax = plot_search(model, UNIT, fixed_features={0: 0.5})
    corners = np.array([path.vertices for path in ax.collections[-1].get_paths()])
    assert (len(corners) > 3, corners.min(), corners.max()) == (
        True,
        pytest.approx(0.25, abs=0.25),
        pytest.approx(0.75, abs=0.25),
    )
    assert (
        "optimal" in plot_search(model, UNIT, fixed_features={0: 0.5, 1: 0.5}).get_title()
    )
    with pytest.raises(ValueError, match="one or two inputs"):
        plot_search(model, UNIT)
