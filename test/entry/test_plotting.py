import numpy as np
import pytest
from matplotlib import pyplot as plt

from botorch_palm import (
    near_optimal_regions,
    optimize_pareto_global,
    optimize_posterior_mean_global,
)
from botorch_palm.plotting import (
    plot_convergence,
    plot_front,
    plot_regions,
    plot_search,
    plot_slices,
)
from test.models import data, fitted, predict, sample, unit_box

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


@pytest.mark.parametrize(("count", "panels"), [(2, 1), (3, 3), (4, 1)])
def test_a_front_is_drawn_with_a_bound_that_nothing_beats(count, panels):
    box, signs = unit_box(2), np.array([1, -1])
    model, observed = fitted(box, outputs=count), data(box, outputs=count)[1]
    flags = [True, False, True, False][:count]
    front = optimize_pareto_global(model, box, maximize=flags, atol=0.5).thinned(4)
    axes = plot_front(front, observed, labels="abcd"[:count])
    lines = {line.get_label(): line.get_xydata() for line in axes[0].lines}
    assert len(axes) == panels
    assert "gap" in axes[0].get_legend_handles_labels()[1]
    if count < 4:
        assert (axes[0].get_xlabel(), axes[0].get_ylabel()) == ("a", "b")
        assert np.array_equal(lines["observed"], observed[:, :2])
        gains = predict(model, sample(box, 500))[:, None, :2].numpy() * signs
        assert (lines["bound"] * signs >= gains).all(-1).any(-1).all()
    else:
        heights = np.array(axes[0].collections[0].get_segments())[..., 1]
        best = (front.values.numpy() * np.tile(signs, 2)).argmax(0)
        assert np.array_equal(heights.argmax(0), best)
    with pytest.raises(ValueError, match=f"observed must be n x {count}"):
        plot_front(front, observed.T)
    with pytest.raises(TypeError, match="plot_front"):
        plot_regions(front)
    plt.close("all")


def test_each_region_is_a_bar_in_each_inputs_panel(solved):
    model, _ = solved
    regions = near_optimal_regions(model, UNIT, within=0.3)
    axes = plot_regions(regions, UNIT, labels="abc")
    for column, ax in enumerate(axes):
        drawn = [(bar.get_x(), bar.get_x() + bar.get_width()) for bar in ax.patches]
        assert np.allclose(drawn, [region.bounds[:, column].tolist() for region in regions])
        assert (ax.get_xlabel(), ax.get_xlim()) == ("abc"[column], (0, 1))
    with pytest.raises(ValueError, match="3 labels"):
        plot_regions(regions, labels="ab")
    with pytest.raises(TypeError, match="plot_regions"):
        plot_front(regions)
