"""Reading a model as one chain of operations."""

from __future__ import annotations

import itertools
from collections import Counter

from torch import Tensor, fx, nn

from torchdprox.shrink.coupling import LAST_ONE, at_the_ends
from torchdprox.shrink.junction import Junction
from torchdprox.shrink.layers import Axis, Role, axes_of, has_hooks, is_layer
from torchdprox.shrink.operations import Kind, classify, describe, is_shape_query, module_of

LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)
_MAY_USE_SIZES = (Kind.RESHAPE, Kind.MAX_POOL, Kind.AVERAGE)


class Chain:
    """A model whose layers follow one another. It needs no example, and no other package."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._graph, nodes, positions = _trace(model)
        spans = itertools.pairwise(positions)
        self._junctions = [Junction(model, nodes[start : stop + 1]) for start, stop in spans]
        self._modules = {model, *(module_of(model, node) for node in nodes)}

    def prune(self) -> None:
        # Each removal can expose more, both upstream and downstream.
        while sum(junction.prune() for junction in self._junctions):
            pass

    def result(self) -> nn.Module:
        """The model, or its graph if `forward` spells out a width that has changed."""
        if sum(junction.update_reshape() for junction in self._junctions):
            return fx.GraphModule(self._model, self._graph, type(self._model).__name__).eval()
        return self._model

    def refusal(self) -> ValueError | None:
        """The error for the first dead units that an operation keeps from being removed."""
        return next(filter(None, (junction.refusal() for junction in self._junctions)), None)

    def assumed(self) -> dict[nn.Module, str]:
        """The layers that lost constant inputs on a way with hooks, which a trace does not show."""
        found = {}
        for junction in self._junctions:
            modules = (module_of(self._model, node) for node in junction.nodes)
            if junction.folded and any(m is not None and has_hooks(m) for m in modules):
                found[junction.reader] = "hooks treat its constant units alike for all inputs"
        return found

    def reasons(self) -> dict[Axis, str]:
        """Why dead units stay, for each axis of the chain's own links."""
        links = [m for m in self._modules if type(m) in LAYERS or not (m is None or is_layer(m))]
        found = {axis: at_the_ends(axis) for link in links for axis in axes_of(link)}
        for junction in self._junctions:
            between = (module_of(self._model, node) for node in junction.nodes[1:-1])
            inner = [Axis(junction.producer, Role.NEURONS), Axis(junction.reader, Role.INPUTS)]
            inner += [Axis(module, Role.CHANNELS) for module in between]
            found |= dict.fromkeys(inner, LAST_ONE)
        return found


def _trace(model: nn.Module) -> tuple[fx.Graph, list[fx.Node], list[int]]:
    """The model's graph, the operations from input to output, and the layers' places among them."""
    if type(model) in LAYERS:
        return fx.Graph(), [], []
    try:
        graph = fx.Tracer().trace(model)
    except Exception as error:
        raise ValueError(
            f"Cannot shrink a model that torch.fx cannot trace ({error}). Its forward must be a "
            "plain chain of layers; shrink the parts that are."
        ) from error
    chain = _chain(model, graph)
    positions = [
        position
        for position, node in enumerate(chain)
        if node.op == "call_module" and type(model.get_submodule(str(node.target))) in LAYERS
    ]
    if not positions:
        raise ValueError("Cannot shrink a model with no torch.nn Linear or Conv layer.")
    for position in positions:
        if getattr(model.get_submodule(str(chain[position].target)), "groups", 1) != 1:
            raise ValueError(
                f"Cannot shrink {describe(model, chain[position])}: the groups of a grouped "
                "convolution must stay equal in size. Shrink the parts before and after it."
            )
    _refuse_sharing(model, graph)
    return graph, chain, positions


def _chain(model: nn.Module, graph: fx.Graph) -> list[fx.Node]:
    chain: list[fx.Node] = []
    sizes: set[fx.Node] = set()
    for node in graph.nodes:
        sources = [source for source in node.all_input_nodes if source in chain]
        uses_sizes = any(source in sizes for source in node.all_input_nodes)
        if is_shape_query(node) or (uses_sizes and not sources):
            sizes.add(node)
        elif node.op == "placeholder" and not chain:
            chain.append(node)
        elif sources:
            if sources != chain[-1:]:
                raise ValueError(
                    f"Cannot shrink a model that branches, as at {describe(model, node)}: residual "
                    "connections and several outputs tie layers' sizes together. Shrink the parts "
                    "that are plain chains."
                )
            if uses_sizes and classify(model, node)[0] not in _MAY_USE_SIZES:
                raise ValueError(
                    f"Cannot shrink: {describe(model, node)} computes with a tensor's size, which "
                    "shrinking may change. Write the number as a constant."
                )
            chain.append(node)
    return chain


def _refuse_sharing(model: nn.Module, graph: fx.Graph) -> None:
    uses: Counter[int] = Counter()
    names = {}
    tensors: dict[str, Tensor] = dict(model.named_parameters(remove_duplicate=False))
    tensors |= dict(model.named_buffers(remove_duplicate=False))
    for node in graph.nodes:
        if node.op in ("call_module", "get_attr"):
            for name, tensor in tensors.items():
                # A lone number, such as PReLU's default slope, is never resized.
                if f"{name}.".startswith(f"{node.target}.") and tensor.numel() > 1:
                    uses[id(tensor)] += 1
                    names[id(tensor)] = name
    if shared := [names[key] for key, count in uses.items() if count > 1]:
        raise ValueError(f"Cannot shrink shared layers: {shared} are used twice. Untie them first.")
