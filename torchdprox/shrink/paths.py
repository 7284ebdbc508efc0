"""Whether one example shows all that the code between two layers can do to their units.

Running the model shows one path. Other inputs may take another: a convolution that pads only odd
sizes, or a mask that the example leaves out. A symbolic trace finds such code.
"""

from __future__ import annotations

import contextlib
import inspect
import itertools
from typing import Any

from torch import Tensor, fx, nn

from torchdprox.replicas import nested
from torchdprox.replicas.attributes import Snapshot
from torchdprox.shrink import layers, operations
from torchdprox.shrink.coupling import Coupling
from torchdprox.shrink.example import Example
from torchdprox.shrink.layers import Role

_LIBRARIES = ("torch.nn.", "torch_geometric.", "transformers.")
# Operations that may be told a size, and still only move or average a channel's own values.
_RESHAPING = (
    *("view", "reshape", "expand", "flatten", "unflatten", "getitem", "narrow", "split", "chunk"),
    *("interpolate", "adaptive_", "max_pool"),
)
_JOINING = ("cat", "concat", "concatenate", "stack")


def doubt(model: nn.Module, example: Example, coupling: Coupling) -> str | None:
    """Why other inputs might treat the coupling's units in a way that the example does not."""
    producers = [member.axis.module for member in coupling.having(Role.NEURONS)]
    readers = [member.axis.module for member in coupling.having(Role.INPUTS)]
    if not all(map(layers.is_plain, readers)):
        return "the layer that reads them has hooks, or a forward of its own"
    owner, call = _enclosing_call(model, example, [*producers, *readers])
    if _is_known(owner):
        return None
    code = f"{type(owner).__name__}.forward"
    try:
        usual, other = (_Path(owner, call, producers, readers, flip=f) for f in (False, True))
    except Exception as error:  # The user's code may fail on symbols in any way.
        branches = isinstance(error, fx.proxy.TraceError) and "control flow" in str(error)
        return f"{code} branches on its input" if branches else f"torch.fx cannot trace {code}"
    if usual.operations() != other.operations():
        return f"{code} treats them otherwise under other optional arguments"
    if any(map(layers.has_hooks, usual.modules())):
        return "a module on their way has hooks"
    if (name := usual.outside_influence()) is not None:
        return f"{name} in {code} combines them with a size or another input"
    return None


def _is_known(module: nn.Module) -> bool:
    """Whether it is all library code around dense layers, which probes are known to cover."""
    return all(
        type(part).__module__.startswith(_LIBRARIES)
        and not isinstance(part, layers.CONVOLUTIONS)
        and not layers.has_hooks(part)
        for part in module.modules()
    )


def _enclosing_call(
    model: nn.Module, example: Example, inner: list[nn.Module]
) -> tuple[nn.Module, inspect.BoundArguments]:
    """The smallest module that holds these layers and is called, with its arguments."""
    calls: dict[nn.Module, inspect.BoundArguments] = {}

    def record(module: nn.Module, args: Any, kwargs: Any) -> None:
        calls[module] = inspect.signature(module.forward).bind(*args, **kwargs)
        calls[module].apply_defaults()

    holders = [module for module in model.modules() if set(module.modules()).issuperset(inner)]
    with contextlib.ExitStack() as stack:
        for module in holders:
            stack.enter_context(module.register_forward_pre_hook(record, with_kwargs=True))
        example.outputs(model)
    owner = next(module for module in reversed(holders) if module in calls)
    return owner, calls[owner]


class _Path:
    """The operations that lead from some layers to others, in a symbolic trace of their owner."""

    def __init__(
        self,
        owner: nn.Module,
        call: inspect.BoundArguments,
        producers: list[nn.Module],
        readers: list[nn.Module],
        *,
        flip: bool,
    ) -> None:
        self._root = _SymbolicCall(owner, call, flip)
        snapshot = Snapshot(owner)  # The code may keep symbols in its attributes.
        try:
            nodes = list(_Tracer().trace(self._root).nodes)
        finally:
            snapshot.restore()

        self._sizes: set[fx.Node] = set()
        self._varying: set[fx.Node] = set()  # What depends on the call's arguments.
        self._units: set[fx.Node] = set()  # What carries the producers' units.
        for node in nodes:
            sources = set(node.all_input_nodes)
            if node.op == "placeholder" or sources & self._varying:
                self._varying.add(node)
            if operations.is_shape_query(node) or (sources and sources <= self._sizes):
                self._sizes.add(node)
            elif self._holds(node, producers) or (sources & self._units and not self._mixes(node)):
                self._units.add(node)

        needed = {node for node in nodes if self._holds(node, readers)}
        for node in reversed(nodes):
            in_place = node.op != "call_module" and self._name(node).endswith("_")
            if node in self._units and (in_place or needed.intersection(node.users)):
                needed.add(node)
        self._nodes = [node for node in nodes if node in needed]

    def operations(self) -> list[str]:
        return [self._name(node) for node in self._nodes]

    def modules(self) -> list[nn.Module]:
        return [part for node in self._nodes for part in self._parts(node)]

    def outside_influence(self) -> str | None:
        """The first operation whose effect on the units depends on a size or on another input."""
        for node in self._nodes:
            name = self._name(node)
            others = set(node.all_input_nodes) & self._varying - self._units
            if name in _JOINING:
                others &= self._sizes
            if others and node.op != "call_module" and not name.startswith(_RESHAPING):
                return name
        return None

    def _name(self, node: fx.Node) -> str:
        return operations.describe(self._root, node)

    def _parts(self, node: fx.Node) -> list[nn.Module]:
        module = operations.module_of(self._root, node)
        return [] if module is None else list(module.modules())

    def _holds(self, node: fx.Node, wanted: list[nn.Module]) -> bool:
        return any(part in wanted for part in self._parts(node))

    def _mixes(self, node: fx.Node) -> bool:
        return any(layers.is_layer(m) and not layers.is_per_channel(m) for m in self._parts(node))


class _SymbolicCall(nn.Module):
    """Repeats a call on symbols. With `flip`, flags are reversed and omitted inputs are given."""

    def __init__(self, owner: nn.Module, call: inspect.BoundArguments, flip: bool) -> None:
        super().__init__()
        self.owner, self._call, self._flip = owner, call, flip

    def forward(self, symbols: Any) -> None:
        numbers = itertools.count()

        def symbolic(leaf: Any) -> Any:
            if isinstance(leaf, bool):
                return leaf != self._flip
            is_data = isinstance(leaf, (Tensor, int, float)) or not isinstance(
                leaf, nested.CONSTANTS
            )
            return symbols[next(numbers)] if is_data or (leaf is None and self._flip) else leaf

        args, kwargs = nested.map_leaves(symbolic, (self._call.args, self._call.kwargs))
        self.owner(*args, **kwargs)


class _Tracer(fx.Tracer):
    def is_leaf_module(self, module: nn.Module, name: str) -> bool:
        return layers.is_layer(module) or _is_known(module) or super().is_leaf_module(module, name)
