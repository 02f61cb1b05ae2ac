"""The global optimum of a GP's posterior mean or acquisition function, with a proof."""

from botorch_palm._kernel_sum import KernelSum
from botorch_palm._node_miqcp import build_node_miqcp
from botorch_palm._optimize import optimize_acqf_global, optimize_posterior_mean_global
from botorch_palm._palm.settings import PalmMean
from botorch_palm._result import Result, State, Status

__version__ = "0.1.0"

__all__ = [
    "KernelSum",
    "PalmMean",
    "Result",
    "State",
    "Status",
    "build_node_miqcp",
    "optimize_acqf_global",
    "optimize_posterior_mean_global",
]
