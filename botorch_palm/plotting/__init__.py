"""Pictures of searches and their answers. They need matplotlib, the `plot` extra."""

try:
    import matplotlib.pyplot  # noqa: F401
except ImportError as missing:
    raise ImportError("Plotting needs matplotlib: pip install matplotlib") from missing

from botorch_palm.plotting._front import plot_front
from botorch_palm.plotting._optimum import plot_convergence, plot_search, plot_slices
from botorch_palm.plotting._regions import plot_regions

__all__ = ["plot_convergence", "plot_front", "plot_regions", "plot_search", "plot_slices"]
