"""From a torch function to nodes, by watching it run once."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from botorch_palm._formula.branches import Greater, Rounded
from botorch_palm._formula.node import (
    Node,
    Signs,
    apply,
    as_node,
    columns_read,
    equal,
    identity,
    in_order,
    rewrite,
    substitute,
    where,
)
from botorch_palm._formula.operations import (
    ELEMENTWISE,
    EQUALITIES,
    FACTORIES,
    LOGICAL,
    MOVES,
    SIGNED,
    WHOLE,
    Nodes,
)
from botorch_palm._formula.replay import replayed
from botorch_palm._formula.simplification import Simplifier
from botorch_palm._formula.tape import Entry, Operand, Tape, Upstream, mapped
from botorch_palm._preparation import check_time

MAX_OPERANDS = 10_000

_WHAT_WORKS = (
    "Write it with arithmetic, powers, sqrt, exp, log, sin, cos, tanh, sigmoid, erf, "
    "abs, clamp, min, max, where, sums, products, norms, matrix products, indexing and "
    "stack."
)
_SIMPLIFY = "Simplify it, or evaluate it yourself and pass the best points as choices."
_ESCAPES = {"item", "tolist", "numpy", "__array__", "__bool__", "__float__", "__int__"}
_ESCAPES |= {"__index__", "__dlpack__", "_local_scalar_dense", "equal", "allclose"}
_ORDERINGS = {"gt", "ge", "lt", "le"}
_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor"}
# Stands for the positions that `max` and `min` return beside their values.
_POSITION = Node()


def trace(
    function: Callable[..., Any],
    arguments: Sequence[tuple[Tensor, Sequence[Node]]],
    name: str,
    if_too_large: str = _SIMPLIFY,
    upstream: Upstream | None = None,
) -> list[Node]:
    """Return a node for each number that the function returns.

    Args:
        function: It takes tensors and returns one.
        arguments: For each of its arguments, an example and a node for each entry.
        name: What to call the function in an error message.
        if_too_large: What to advise then.
        upstream: With it, comparisons of transformed columns are replayed too.
    """
    tape = Tape(upstream=upstream)
    recorder = _Recorder(name, if_too_large, tape)
    with torch.inference_mode(False), torch.no_grad():
        tensors = [example.clone() for example, _ in arguments]
        for tensor, (_, nodes) in zip(tensors, arguments, strict=True):
            recorder.take(tensor, nodes)
        try:
            with _Guard(recorder), recorder:
                result = function(*tensors)
        except IndexError as error:
            shapes = " and ".join(str(tuple(tensor.shape)) for tensor in tensors)
            error.add_note(f"{name} is called on one point, with the shape {shapes}.")
            raise
        if not isinstance(result, Tensor) or not result.is_floating_point():
            kind = result.dtype if isinstance(result, Tensor) else type(result).__name__
            raise TypeError(f"{name} must return a floating-point tensor, not {kind}.")
        outputs = list(recorder.read(result).flat)
        recorder.limit(sum(len(node.args) for node in in_order(*outputs)))
        signs, simplifier = recorder.signs(result), Simplifier()
        outputs = simplifier.simplified(outputs)
        outputs = _with_signs(outputs, simplifier.forms, recorder.operand_signs)
        outputs = [*map(replayed, _comparing_columns(outputs, tape))]
    return [
        replace(node, signs=own) if node.args else node
        for node, own in zip(outputs, signs, strict=True)
    ]


def _with_signs(
    outputs: list[Node], forms: dict[Node, Node], signs: dict[Node, Signs]
) -> list[Node]:
    """Give operands their signs, unless they were merged with one that rounds otherwise."""
    if not signs:
        return outputs
    operands = [node for node in forms if node in signs or node.signs]
    counts = Counter(forms[node] for node in operands)
    new = {forms[n]: signs.get(n) if counts[forms[n]] == 1 else None for n in operands}
    return rewrite(outputs, lambda n, own: replace(own, signs=new[n]) if n in new else own)


def _comparing_columns(outputs: list[Node], tape: Tape) -> list[Node]:
    """Write the tape's inputs, and what is compared, in terms of the columns."""
    if tape.upstream is None:
        return outputs
    formulas = dict(zip(tape.inputs, tape.upstream.nodes, strict=True))
    tape.inputs = [*tape.upstream.nodes]
    return rewrite(outputs, lambda _, n: substitute(n, formulas.get) if n.origin else n)


def _with_own_constants(nodes: Nodes, result: Tensor) -> Nodes:
    """Take a constant, such as `0 * x + 0.1`, as the function itself has rounded it."""
    if not any(node.is_constant for node in nodes.flat):
        return nodes
    pairs = zip(nodes.flat, result.flatten().tolist(), strict=True)
    return np.array([as_node(own) if node.is_constant else node for node, own in pairs])


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _tensors(item)


class _Recorder(TorchDispatchMode):
    """Follows torch's operations, and builds a node for each number that they give.

    Beside each storage it keeps the number of the node in each of its places.
    A view shares its storage, so slicing, reshaping and writing in place need no rules.
    The number -1 marks a constant, whose value is in the storage itself.
    """

    def __init__(self, name: str, if_too_large: str, tape: Tape) -> None:
        super().__init__()
        self._name, self._if_too_large, self._written = name, if_too_large, 0
        self._nodes: list[Node] = []
        # The tensor keeps its address from being used again.
        self._shadows: dict[int, tuple[Tensor, Tensor]] = {}
        self._tape = tape
        # The same operation on the same nodes gives the same nodes.
        self._seen: dict[Hashable, Nodes] = {}
        self._steps: dict[Node, bool] = {}
        self.operand_signs: dict[Node, Signs] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Otherwise the first operation imports the compiler, which takes a second."""
        return False

    def refuse(self, operation: str, advice: str = _WHAT_WORKS) -> NoReturn:
        raise UnsupportedError(
            f"{self._name} uses {operation}, which cannot be bounded. {advice}"
        ) from None

    def refuse_escape(self, operation: str) -> NoReturn:
        self.refuse(
            f"a value outside torch ({operation}), as in a Python if, float(), math or "
            "NumPy",
            "Use torch.where, torch.stack and torch's own functions instead.",
        )

    def limit(self, operands: float) -> None:
        if operands > MAX_OPERANDS:
            self.refuse(
                f"more than the limit of {MAX_OPERANDS:,} operands",
                self._if_too_large,
            )

    def is_traced(self, value: Any) -> bool:
        shadows = map(self._shadow, _tensors(value))
        return any(s is not None and bool((s >= 0).any()) for s in shadows)

    def read(self, tensor: Tensor) -> Nodes:
        self.limit(tensor.numel() / 10)
        shadow, values = self._shadow(tensor), tensor.flatten().tolist()
        numbers = [-1] * len(values) if shadow is None else shadow.flatten().tolist()
        pairs = zip(numbers, values, strict=True)
        nodes = [as_node(value) if n < 0 else self._nodes[n] for n, value in pairs]
        if _POSITION in nodes:
            self.refuse("the position of a maximum or minimum (argmax)")
        return np.array(nodes, dtype=object).reshape(tensor.shape)

    def take(self, tensor: Tensor, nodes: Sequence[Node]) -> None:
        """Follow one of the function's arguments."""
        for place, node in zip(np.ndindex(tensor.shape), nodes, strict=True):
            if node.is_constant:
                tensor[place] = node.source
        self._write(tensor, np.array(nodes))
        self._tape.inputs += nodes
        self._tape.examples += tensor.flatten().tolist()
        self._tape.dtype = tensor.dtype

    def compare(self, name: str, args: Sequence[Any]) -> Nodes:
        """Return the nodes of an ordering, each of which knows its place on the tape."""
        nodes = self._elementwise(ELEMENTWISE[name], self._promoted(args), {})
        start = len(self._nodes)
        self._nodes += nodes.flat
        results = slice(start, len(self._nodes))
        self._tape.entries.append(Entry(name, "", self._operands(args), {}, results))
        found = [
            replace(node, origin=(self._tape, number)) if node.args else node
            for number, node in enumerate(nodes.flat, start)
        ]
        return np.array(found).reshape(nodes.shape)

    def signs(self, tensor: Tensor) -> list[Signs]:
        at_least, at_most = (self.compare(name, [tensor, 0]).flat for name in ("ge", "le"))
        return [*zip(at_least, at_most, strict=True)]

    def _note_signs(self, name: str, args: Any) -> None:
        """Record the sign of a root's or a logarithm's operand, if it reads only columns.

        That is of no use if the function's inputs were rounded in some unknown way.
        """
        operand, exponent = args[SIGNED[name]], args[-1]
        if not self.is_traced(operand) or (name == "pow" and isinstance(exponent, int)):
            return
        nodes = [*self.read(operand).flat]
        read = columns_read(in_order(*nodes))
        is_derived = any(node.args and node in read for node in self._tape.inputs)
        if any(node in read for node in nodes) and (self._tape.upstream or not is_derived):
            pairs = zip(nodes, self.signs(operand), strict=True)
            self.operand_signs |= {n: own for n, own in pairs if n.args and read.get(n)}

    def _write(self, tensor: Tensor, nodes: Nodes) -> None:
        if tensor.numel() == 0:
            return
        storage = tensor.untyped_storage()
        if storage.data_ptr() not in self._shadows:
            places = storage.nbytes() // tensor.element_size()
            blank = torch.full((places,), -1, device="cpu")
            self._shadows[storage.data_ptr()] = blank, tensor
        shadow = self._shadow(tensor)
        assert shadow is not None
        shadow.copy_(self._numbered(nodes).view(tensor.shape))
        # Not all that is computed need reach the result, so only a runaway stops here.
        self._written += nodes.size
        self.limit(self._written / 10)

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        keywords = dict(kwargs or {})
        name = func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags:
            self.refuse(f"random numbers ({name})", "Draw them once, outside the function.")
        is_view = (
            func.is_view or torch.Tag.inplace_view in func.tags or name == "_unsafe_view"
        )
        if is_view or name in FACTORIES or not self.is_traced([args, *keywords.values()]):
            if func is torch.ops.aten.view.dtype and self.is_traced(args):
                self.refuse("a view as another dtype")
            return func(*args, **keywords)
        if name == "_is_all_true":
            self.refuse("a distribution's own checks", "Give it validate_args=False.")
        if name in _ESCAPES:
            self.refuse_escape("item" if name == "_local_scalar_dense" else name)
        check_time(traced=1)
        # All this comes before the real operation, which may overwrite its arguments.
        recorded = self._operands(args), {k: self._operands(v) for k, v in keywords.items()}
        keywords.pop("out", None)
        key = func, *self._key([args, list(keywords.items())])
        try:
            if key not in self._seen:
                self._seen[key] = self._follow(func, name.removesuffix("_"), args, keywords)
        except NotImplementedError:
            self.refuse(name.strip("_"))
        result = func(*args, **(kwargs or {}))
        values, *positions = _tensors(result)
        start = len(self._nodes)
        nodes = self._cast(self._seen[key], values, name, args)
        self._write(values, _with_own_constants(nodes, values))
        results = slice(start, len(self._nodes))
        self._tape.entries.append(Entry(name, func._overloadname, *recorded, results))
        for tensor in positions:
            self._write(tensor, np.full(tensor.shape, _POSITION))
        return result

    def _follow(self, func: Any, name: str, args: Any, keywords: dict[str, Any]) -> Nodes:
        if name in MOVES:
            return self._moved(func, name, args, keywords)
        if name in WHOLE:
            arrays = [self.read(a) if isinstance(a, Tensor) else a for a in args]
            return np.asarray(WHOLE[name](*arrays, **keywords))
        if name in _ORDERINGS:
            return self.compare(name, args)
        if name in EQUALITIES:
            sides = self.compare("ge", args), self.compare("le", args)
            return np.asarray(np.frompyfunc(EQUALITIES[name], 2, 1)(*sides))
        if name == "special_entr":  # Below zero it is minus infinity, so it has a jump.
            x = args[0]
            sides = self.compare("lt", [x, 0]), -self._follow(func, "xlogy", [x, x], {})
            return np.asarray(np.frompyfunc(where, 3, 1)(sides[0], -math.inf, sides[1]))
        is_logical = name in LOGICAL and all(t.dtype == torch.bool for t in _tensors(args))
        if name not in ELEMENTWISE and not is_logical:
            raise NotImplementedError
        if name in SIGNED:
            self._note_signs(name, args)
        rule = (LOGICAL if is_logical else ELEMENTWISE)[name]
        return self._elementwise(rule, self._promoted(args), keywords)

    def _promoted(self, args: Any) -> Any:
        """Round the numbers, if torch works in a narrower dtype than the model's."""
        dtypes = [t.dtype for t in _tensors(args) if t.is_floating_point()]
        dtype = max(dtypes, key=lambda d: d.itemsize, default=torch.get_default_dtype())
        if dtype.itemsize >= self._tape.dtype.itemsize:
            return args
        return mapped(args, float, lambda number: float(torch.tensor(number, dtype=dtype)))

    def _elementwise(
        self, rule: Callable[..., Node], args: Any, keywords: dict[str, Any]
    ) -> Nodes:
        operands: list[Any] = [
            self.read(a) if isinstance(a, Tensor) else None if a is None else as_node(a)
            for a in args
        ]
        self.limit(np.broadcast(*operands).size / 10)
        each = np.frompyfunc(lambda *nodes: rule(*nodes, **keywords), len(operands), 1)
        with np.errstate(all="ignore"):
            return np.asarray(each(*operands))

    def _moved(self, func: Any, name: str, args: Any, keywords: dict[str, Any]) -> Nodes:
        """Run the operation itself, on the nodes' numbers."""

        def numbers(value: Any) -> Any:
            if isinstance(value, Tensor):
                return self._numbered(self.read(value)).to(value.device)
            return [numbers(item) for item in value]

        rest = [a for position, a in enumerate(args) if position not in MOVES[name]]
        if self.is_traced(rest):
            self.refuse(f"indices that depend on the point ({name})", "Use torch.where.")
        if name == "index_put" and any(args[3:]):
            raise NotImplementedError
        moved = [numbers(a) if n in MOVES[name] else a for n, a in enumerate(args)]
        result = func(*moved, **keywords)
        return np.array([self._nodes[n] for n in result.flatten().tolist()], dtype=object)

    def _cast(self, nodes: Nodes, result: Tensor, name: str, args: Any) -> Nodes:
        """Follow a change of dtype. Booleans and their sums are exact as floats."""
        was_float = any(tensor.is_floating_point() for tensor in _tensors(args))
        is_cast = name in ("_to_copy", "copy_", "fill_", "sum", "prod", "cumsum")
        if result.dtype == torch.bool:
            if is_cast or name.rstrip("_") == "add":
                return np.array([1 - equal(node, 0) for node in nodes.flat])
        elif result.is_complex() or (
            is_cast and was_float and not result.is_floating_point()
        ):
            self.refuse(
                f"a cast to {result.dtype}", "For whole numbers, pass discrete_dims."
            )
        elif result.is_floating_point() and result.itemsize < self._tape.dtype.itemsize:
            rule = Rounded(result.dtype)
            return np.array([apply(rule, n) if self._is_step(n) else n for n in nodes.flat])
        return nodes

    def _is_step(self, output: Node) -> bool:
        """Say whether a node is made of comparisons and constants alone."""
        for node in in_order(output, known=self._steps):
            self._steps[node] = (
                node.is_constant
                or isinstance(node.rule, Greater)
                or (bool(node.args) and all(self._steps[arg] for arg in node.args))
            )
        return self._steps[output]

    def _operands(self, value: Any) -> Any:
        return mapped(value, Tensor, lambda t: Operand.of(t, self._shadow(t)))

    def _key(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            numbers = map(identity, self.read(value).flat)
            return value.dtype, value.shape, value.stride(), *numbers
        return tuple(map(self._key, value)) if isinstance(value, list | tuple) else value

    def _numbered(self, nodes: Nodes) -> Tensor:
        start = len(self._nodes)
        self._nodes += nodes.flat
        return torch.arange(start, len(self._nodes), device="cpu").view(nodes.shape)

    def _shadow(self, tensor: Tensor) -> Tensor | None:
        found = self._shadows.get(tensor.untyped_storage().data_ptr())
        if found is None or tensor.numel() == 0:
            return None
        return found[0].as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())


class _Guard(TorchFunctionMode):
    """Refuses the calls that take a value out of torch without any operation."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, recorder = getattr(func, "__name__", ""), self._recorder
        if name in _ESCAPES and recorder.is_traced(args):
            recorder.refuse_escape(name.strip("_"))
        if name in _CONSTRUCTORS:
            values = [*args, *(kwargs or {}).values()]
            if recorder.is_traced([v for v in values if isinstance(v, list | tuple)]):
                recorder.refuse_escape(f"{name} of a list")
        return func(*args, **(kwargs or {}))
