"""Quotients, and sums of them, whose poles are cancelled by zeros at the same place."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice, takewhile

from botorch_palm._formula.arithmetic import Product
from botorch_palm._formula.curves import Power
from botorch_palm._formula.node import Node, in_order
from botorch_palm._formula.orders import Orders, guarded
from botorch_palm._formula.products import MAX_TERMS, summands
from botorch_palm._formula.residues import Residues
from botorch_palm._formula.slopes import ONE, Root, Terms

# The limits on a formula's nodes and divisors, and on the depth of a part of it.
_MAX_NODES, _MAX_DIVISORS, _MAX_DEPTH = 2000, 16, 32
# So many trial roots are tested for each divisor, until so many nodes have been made.
_MAX_TRIALS, _MAX_WORK = 64, 30_000


def cancelled_forms(outputs: list[Node]) -> dict[Node, list[Node]]:
    """Return `Either`'s other arguments, for the smallest parts in which a pole cancels."""
    nodes, forms, steps = in_order(*outputs), dict[Node, Node](), dict[Node, Node]()
    divisors = [node for node in nodes if _is_whole_power(node) and not _rises(node)]
    if not divisors or len(nodes) > _MAX_NODES:
        return {}
    residues, sums = Residues(), _sums_by_term(nodes)
    depths: dict[Node, int] = {}
    poles: dict[Node, list[Orders]] = defaultdict(list)
    for node in nodes:
        depths[node] = 1 + max((depths[arg] for arg in node.args), default=0)
        if depths[node] > _MAX_DEPTH or len(residues) > _MAX_WORK:
            continue
        if node.rule in (None, Product()) or _is_whole_power(node):
            poles[node] = [*{pole: None for arg in node.args for pole in poles[arg]}]
        if node in divisors[:_MAX_DIVISORS]:
            divisor = (guarded(node.args[0]) or node.args)[0]
            trials = islice(_trial_roots(divisor, sums), _MAX_TRIALS)
            roots = (Root(*trial, residues) for trial in trials)
            poles[node] += [Orders(root, forms) for root in roots if root.is_zero(divisor)]
            continue
        for pole in takewhile(lambda _: len(residues) <= _MAX_WORK, poles[node]):
            if found := pole.cancelled(forms.get(node, node)):
                forms[node], step = found
                steps |= {node: step} if step and node not in steps else {}
    return {node: [*filter(None, [form, steps.get(node)])] for node, form in forms.items()}


def _is_whole_power(node: Node) -> bool:
    return isinstance(node.rule, Power) and not node.rule.is_fractional


def _rises(node: Node) -> bool:
    return isinstance(node.rule, Power) and node.rule.is_rising


def _sums_by_term(nodes: list[Node]) -> dict[Node, list[Terms]]:
    """List the short sums that each node is a term of: as written, opened, and less one."""
    sums = defaultdict(list)
    for node in (node for node in nodes if 0 < len(node.weights) <= MAX_TERMS):
        written, opened = [*zip(node.args, node.weights, strict=True)], summands(node)
        less_one = [*written, (ONE, -1.0)]
        for terms in (written, less_one, opened)[: 2 + (len(opened) > len(written))]:
            for term, _ in terms:
                sums[term].append(terms)
    return sums


def _trial_roots(
    divisor: Node, sums: dict[Node, list[Terms]]
) -> Iterator[tuple[Node, Terms]]:
    """Yield each part of a divisor with what may be zero: it, it less one, or its sums.

    A quotient is one where its two sides are equal.
    """
    for part in (node for node in in_order(divisor) if not node.is_constant):
        for terms in ([(part, 1.0)], [(part, 1.0), (ONE, -1.0)], *sums[part]):
            if [term for term, _ in terms].count(part) == 1:
                yield part, terms
        if part.rule == Product() and part.args[1].rule == Power(-1.0):
            above, below = part.args[0], part.args[1].args[0]
            yield above, [(above, 1.0), (below, -1.0)]
