"""Imports point one way."""

import re
from pathlib import Path

import botorch_palm

# Each may import only from itself and from those before it.
LAYERS = """
    _decimals _numbers _preparation _rounding _records _warnings _result _thinning
    _front _regions _formula _problem _compiled _bounding.algebra _bounding.bounds
    _bounding.choice _search _palm _conversion _judge _storage _kernel_sum _arguments
    _driver
""".split()  # noqa: SIM905


def rank(module):
    ranks = [n for n, layer in enumerate(LAYERS) if f"{module}.".startswith(f"{layer}.")]
    return ranks[0] if ranks else len(LAYERS)


def test_imports_point_down():
    root = Path(botorch_palm.__file__).parent
    for path in root.rglob("*.py"):
        module = ".".join(path.relative_to(root).with_suffix("").parts)
        for imported in re.findall(r"from botorch_palm\.(\S+)", path.read_text("utf-8")):
            assert rank(imported) <= rank(module), f"{module} imports {imported}"
