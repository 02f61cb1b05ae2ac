"""The global optimum of a GP's posterior mean or acquisition function, with a proof."""

from botorch_palm._front import Front
from botorch_palm._kernel_sum import KernelSum
from botorch_palm._node_miqcp import build_node_miqcp
from botorch_palm._optimize import optimize_acqf_global, optimize_posterior_mean_global
from botorch_palm._palm.settings import PalmMean
from botorch_palm._regions import Region, Regions
from botorch_palm._result import Result, State, Status
from botorch_palm._sets import near_optimal_regions, optimize_pareto_global

__version__ = "0.1.0"

__all__ = [
    "Front",
    "KernelSum",
    "PalmMean",
    "Region",
    "Regions",
    "Result",
    "State",
    "Status",
    "build_node_miqcp",
    "near_optimal_regions",
    "optimize_acqf_global",
    "optimize_pareto_global",
    "optimize_posterior_mean_global",
]
