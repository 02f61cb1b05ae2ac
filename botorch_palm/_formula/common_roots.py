"""Quotients, and sums of them, whose poles are cancelled by zeros at the same place."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice

from botorch_palm._formula.arithmetic import Product
from botorch_palm._formula.curves import Power
from botorch_palm._formula.node import Node, as_node, in_order
from botorch_palm._formula.products import MAX_TERMS, summands
from botorch_palm._formula.residues import Residues
from botorch_palm._formula.slopes import Root

# The limits on a formula's nodes and divisors, and on the depth of a part of it.
_MAX_NODES, _MAX_DIVISORS, _MAX_DEPTH = 2000, 16, 32
# So many trial roots are tested for each divisor, until so many nodes have been made.
_MAX_TRIALS, _MAX_WORK = 64, 30_000


def cancelled_forms(outputs: list[Node]) -> dict[Node, Node]:
    """Return an equal form for each of the smallest parts in which a pole cancels."""
    nodes, forms = in_order(*outputs), dict[Node, Node]()
    divisors = [node for node in nodes if _is_whole_power(node) and not _rises(node)]
    if not divisors or len(nodes) > _MAX_NODES:
        return forms
    residues, sums = Residues(), _sums_by_term(nodes)
    depths: dict[Node, int] = {}
    poles: dict[Node, list[Root]] = defaultdict(list)
    for node in nodes:
        depths[node] = 1 + max((depths[arg] for arg in node.args), default=0)
        if depths[node] > _MAX_DEPTH or len(residues) > _MAX_WORK:
            continue
        if node.rule in (None, Product()) or _is_whole_power(node):
            poles[node] = [*{root: None for arg in node.args for root in poles[arg]}]
        if node in divisors[:_MAX_DIVISORS]:
            trials = islice(_trial_roots(node.args[0], sums), _MAX_TRIALS)
            roots = (Root(*trial, residues, forms) for trial in trials)
            poles[node] += [root for root in roots if root.is_zero(node.args[0])]
            continue
        for root in poles[node]:
            if len(residues) <= _MAX_WORK and (
                form := root.cancelled(forms.get(node, node))
            ):
                forms[node] = form
    return forms


def _is_whole_power(node: Node) -> bool:
    return isinstance(node.rule, Power) and not node.rule.is_fractional


def _rises(node: Node) -> bool:
    return isinstance(node.rule, Power) and node.rule.is_rising


def _sums_by_term(nodes: list[Node]) -> dict[Node, list[list[tuple[Node, float]]]]:
    """List the short sums that each node is a term of: as written, opened, and less one."""
    sums = defaultdict(list)
    for node in (node for node in nodes if 0 < len(node.weights) <= MAX_TERMS):
        written, opened = [*zip(node.args, node.weights, strict=True)], summands(node)
        less_one = [*written, (as_node(1), -1.0)]
        for terms in (written, less_one, opened)[: 2 + (len(opened) > len(written))]:
            for term, _ in terms:
                sums[term].append(terms)
    return sums


def _trial_roots(
    divisor: Node, sums: dict[Node, list[list[tuple[Node, float]]]]
) -> Iterator[tuple[Node, Node]]:
    """Yield each part of a divisor with 0, with 1, and with what makes a sum of it zero."""
    for part in (node for node in in_order(divisor) if not node.is_constant):
        yield from ((part, as_node(0)), (part, as_node(1)))
        for terms in sums[part]:
            weight = next(weight for term, weight in terms if term is part)
            if others := [pair for pair in terms if pair[0] is not part]:
                args, weights = zip(*others, strict=True)
                inverse = Node((as_node(-weight),), Power(-1.0))
                yield part, Node((Node(args, weights=weights), inverse), Product())
