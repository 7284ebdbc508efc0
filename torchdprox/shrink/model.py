"""The `shrink` function."""

from __future__ import annotations

import copy
import itertools

import torch
from torch import Tensor, fx, nn
from torch.nn.utils import parametrize

from torchdprox.replicas import Replicas
from torchdprox.shrink.chain import trace_chain
from torchdprox.shrink.junction import Junction


def shrink(model: nn.Module, example: Tensor | None = None) -> nn.Module:
    """A physically smaller copy of a group-sparse model, with the same outputs in eval mode.

    The model must be a chain of `Linear` and `Conv1d`, `Conv2d` or `Conv3d` layers that `torch.fx`
    can trace, and that takes inputs with a batch axis. Between two layers there may be element-wise
    activations, BatchNorm, pooling, dropout and flattening, as modules or as functions.

    A hidden neuron or filter is removed if the next layer never reads it, or if its output is a
    constant because its incoming weights, or its BatchNorm scale, are all zero. The constant moves
    into the next layer's bias. Where zero padding makes that inexact, the constant channels merge
    into one instead. This repeats until nothing changes. Every layer keeps at least one unit, and
    the model's input and output sizes stay the same.

    >>> model = nn.Sequential(nn.Linear(8, 4), nn.ReLU(), nn.Linear(4, 2))
    >>> model[0].weight.data[:3] = 0
    >>> shrink(model)[0]
    Linear(in_features=8, out_features=1, bias=True)

    Args:
        model: A plain module, after `optimizer.eval()` or `finalize()`. It is left as it is.
        example: A batch of inputs on which to check that the outputs agree. Tracing sees neither
            hooks nor shapes, so pass one if you can.

    Returns:
        A module in eval mode that needs no torchdprox. It has the model's own class, unless
        `forward` spells out a width that changes, as in `x.view(-1, 320)`; then it is a
        `torch.fx.GraphModule` of the model's eval mode.

    Raises:
        ValueError: For residual connections, grouped convolutions, shared layers, an operation
            such as LayerNorm or softmax across removable units, or outputs that disagree.
    """
    if not isinstance(model, nn.Module):
        raise ValueError(f"Pass the model itself, not a {type(model).__name__}.")
    if any(isinstance(module, Replicas) for module in model.modules()):
        raise ValueError("Shrink one worker's model, not Replicas: shrink(workers.worker(0)).")
    model = dict(model.named_children()).get("_orig_mod", model)  # Unwrap torch.compile.
    graph, junctions = _junctions(small := _eval_copy(model))
    with torch.no_grad():
        # Each removal can expose more, both upstream and downstream.
        while sum(junction.prune() for junction in junctions):
            pass
    for junction in junctions:
        junction.refuse_if_blocked()
    if sum(junction.update_reshape() for junction in junctions):
        small = fx.GraphModule(small, graph, type(model).__name__).eval()
    if example is not None:
        _verify(_eval_copy(model), small, example)
    return small


def _eval_copy(model: nn.Module) -> nn.Module:
    for name, module in model.named_modules():
        if isinstance(vars(module).get("weight"), Tensor) or parametrize.is_parametrized(module):
            raise ValueError(
                f"Cannot shrink {name!r}: its weight is computed from other tensors. Make it "
                "permanent first, with prune.remove or parametrize.remove_parametrizations."
            )
    model = copy.deepcopy(model)
    model.eval()
    return model


def _junctions(model: nn.Module) -> tuple[fx.Graph, list[Junction]]:
    graph, chain, positions = trace_chain(model)
    spans = itertools.pairwise(positions)
    return graph, [Junction(model, chain[start : stop + 1]) for start, stop in spans]


@torch.no_grad()
def _verify(model: nn.Module, small: nn.Module, example: Tensor) -> None:
    expected = model(example.clone())
    problem = (
        "The shrunk model does not reproduce the outputs on the example. The model may have hooks, "
        "be random in eval mode, or use its axes in an unusual way."
    )
    try:
        actual = small(example.clone())
        if isinstance(expected, Tensor):
            tolerance = torch.finfo(next(model.parameters()).dtype).eps ** 0.5
            scale = float(expected.nan_to_num(0, 0, 0).abs().max())
            torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * max(scale, 1e-3))
        else:
            torch.testing.assert_close(actual, expected, rtol=1e-3, atol=1e-4)
    except (AssertionError, RuntimeError) as error:
        raise ValueError(problem) from error
