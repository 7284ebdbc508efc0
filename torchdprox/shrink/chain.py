"""Reading a model as one chain of operations."""

from __future__ import annotations

from collections import Counter

from torch import Tensor, fx, nn

from torchdprox.shrink.operations import Kind, classify, describe, is_shape_query

LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)
_MAY_USE_SIZES = (Kind.RESHAPE, Kind.MAX_POOL, Kind.AVERAGE)


def trace_chain(model: nn.Module) -> tuple[fx.Graph, list[fx.Node], list[int]]:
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
