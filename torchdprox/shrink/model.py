"""The `shrink` function."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, overload

import torch
from torch import Tensor, nn

from torchdprox.replicas import Replicas
from torchdprox.report import ShrinkReport
from torchdprox.shrink import configs, leftovers
from torchdprox.shrink.chain import Chain
from torchdprox.shrink.coupling import INPUTS, LAST_ONE, OUTPUTS
from torchdprox.shrink.example import Example, agree, precision
from torchdprox.shrink.layers import Axis
from torchdprox.shrink.removal import Removal
from torchdprox.weights.computed import eval_copy, make_permanent

_NEEDS_EXAMPLE = "more than a chain of Linear and Conv layers needs an example"
_NEEDS_EXTRA = "more than a chain of Linear and Conv layers needs: pip install 'torchdprox[shrink]'"
_MOST_WARNED = 5


class _MissingExtraError(ImportError, ValueError):
    """Without the extra, such a model is one that `shrink` refuses."""


class _Outcome(NamedTuple):
    small: nn.Module
    reason: Callable[[Axis], str]  # Why an axis still has dead units.
    assumed: dict[nn.Module, str]


@overload
def shrink(
    model: nn.Module, example: Any = None, *, report: Literal[False] = False
) -> nn.Module: ...
@overload
def shrink(
    model: nn.Module, example: Any = None, *, report: Literal[True]
) -> tuple[nn.Module, ShrinkReport]: ...
def shrink(model: nn.Module, example: Any = None, *, report: bool = False) -> Any:
    """A physically smaller copy of a group-sparse model, with the same outputs in eval mode.

    A hidden neuron, filter or attention head is removed if no layer reads it, or if its output is a
    constant because its incoming weights, or its BatchNorm scale, are all zero. The constant moves
    into the next layer's bias. Where that is inexact, as under zero padding or a sum over a graph,
    the constant units merge into one instead. This repeats until nothing changes. Every layer keeps
    at least one unit, and the model's input and output sizes stay the same. Pruned and parametrised
    weights become plain ones.

    A chain of `Linear` and `Conv` layers that `torch.fx` can trace needs nothing more. Any other
    model, such as a residual network, a transformer or a GNN, needs `example` and the `shrink`
    extra. Its dead units that cannot go are left in place, with a warning or in the report. So
    is anything that had to be assumed of inputs unlike the example.

    A Hugging Face model whose blocks end equally wide, as under `Sparsity(..., uniform=True)`, gets
    a config with the new sizes. Plain `from_pretrained` then opens what `save_pretrained` writes.

    Examples:
        >>> model = nn.Sequential(nn.Linear(8, 4), nn.ReLU(), nn.Linear(4, 2))
        >>> model[0].weight.data[:3] = 0
        >>> shrink(model)[0]
        Linear(in_features=8, out_features=1, bias=True)

    Args:
        model: A plain module, after `optimizer.eval()` or `finalize()`. It is left as it is.
        example: A small batch on which to trace the model and to check its outputs: one input, a
            tuple of positional ones, or a dict of keywords. It should reach every layer.
        report: Whether to return a `report.ShrinkReport` too, in place of the warnings.

    Returns:
        A module in eval mode, which `save_shrunk` can store. It has the model's own class, unless a
        chain's `forward` spells out a width that changes, as in `x.view(-1, 320)`; then it is a
        `torch.fx.GraphModule` of the model's eval mode. With `report`, a pair of it and the report.

    Raises:
        ValueError: If the model needs an example and there is none, or the outputs disagree.
        ImportError: If the model needs the extra and it is missing.
    """
    with torch.inference_mode(False), torch.no_grad():
        small = plain_copy(model)
        before = leftovers.shapes(small)
        call = None if example is None else Example(example)
        expected = None if call is None else _reference(model, call)
        small, reason, assumed = _shrink(model, small, call)
        if call is not None and expected is not None:
            _verify(small, call, expected)
        config_problem = configs.update(small, before)
        summary = leftovers.summarise(before, small, reason, assumed, config_problem)
        if report:
            return small, summary
        _warn_of_dead_units(small, reason)
        _warn_of_limits(summary)
    return small


def plain_copy(model: nn.Module) -> nn.Module:
    """A copy in eval mode that is not compiled, and has no computed weights."""
    if not isinstance(model, nn.Module):
        raise ValueError(f"Pass the model itself, not a {type(model).__name__}.")
    if any(isinstance(module, Replicas) for module in model.modules()):
        raise ValueError("Shrink one worker's model, not Replicas: shrink(workers.worker(0)).")
    if any(map(nn.parameter.is_lazy, model.parameters())):
        raise ValueError("The model has parameters with no shape yet. Run it on one batch first.")
    copy = eval_copy(uncompiled(model))
    make_permanent(copy)
    return copy


def uncompiled(model: nn.Module) -> nn.Module:
    return dict(model.named_children()).get("_orig_mod", model)


def _shrink(model: nn.Module, small: nn.Module, example: Example | None) -> _Outcome:
    """Shrink the copy, as a chain as far as it is one."""
    refusal: ValueError | None
    try:
        chain = Chain(small)
    except ValueError as error:
        small = plain_copy(model)  # Tracing may have left its proxies behind.
        refusal, reasons, assumed = error, {}, {}
    else:
        chain.prune()
        small, refusal, reasons = chain.result(), chain.refusal(), chain.reasons()
        assumed = chain.assumed()
        if refusal is None and reasons.keys() >= leftovers.dead_units(small).keys():
            return _Outcome(small, reasons.__getitem__, assumed)
    if example is None:
        if refusal is not None:
            raise ValueError(f"{refusal} Or pass an example: shrink(model, example).") from refusal
        return _Outcome(small, lambda axis: reasons.get(axis, _NEEDS_EXAMPLE), assumed)
    try:
        from torchdprox.shrink.graph import Graph
    except ImportError as error:
        if refusal is not None:
            raise _MissingExtraError(f"{refusal} Shrinking {_NEEDS_EXTRA}") from error
        return _Outcome(small, lambda axis: reasons.get(axis, _NEEDS_EXTRA), assumed)
    with example.widened(small):  # Half precision would hide small changes, and overflow.
        removal = Removal(small, example, Graph(small, example))
        removal.run()
    return _Outcome(small, removal.reason, assumed | removal.assumed)


def _reference(model: nn.Module, example: Example) -> list[Tensor]:
    try:
        outputs = example.outputs(eval_copy(uncompiled(model)))
    except TypeError as error:
        raise TypeError(
            f"The model does not take this example ({error}). Give one input, a tuple of "
            "positional ones or a dict of keywords."
        ) from error
    if not outputs:
        raise ValueError("Cannot check a model that returns no tensors in tuples, lists or dicts.")
    return outputs


def _verify(small: nn.Module, example: Example, expected: list[Tensor]) -> None:
    problem = ValueError(
        "The shrunk model does not reproduce the outputs on the example. The model may have hooks, "
        "be random in eval mode, return NaN, or use its axes in an unusual way."
    )
    try:
        actual = example.outputs(small)
    except RuntimeError as error:
        raise problem from error
    if not agree(actual, expected, precision(small)):
        raise problem


def _warn_of_limits(report: ShrinkReport) -> None:
    if report.assumed:
        warnings.warn(
            "shrink assumed the following of inputs unlike the example. Compare both models on "
            "such inputs; report=True lists all assumptions."
            + "".join(f"\n  {line}" for line in report.assumed[:_MOST_WARNED]),
            stacklevel=3,
        )
    if report.config_problem is not None:
        warnings.warn(
            f"from_pretrained will not open the shrunk model: {report.config_problem}. Save it "
            "with save_shrunk, or train with Sparsity(..., uniform=True) to sizes that its config "
            "can hold.",
            stacklevel=3,
        )


def _warn_of_dead_units(small: nn.Module, reason: Callable[[Axis], str]) -> None:
    """Name the layers whose dead units one might have expected to go."""
    lines = [
        f"\n  {name}: {words}, but {reason(axis)}"
        for axis, (name, words) in leftovers.dead_units(small).items()
        if reason(axis) not in (INPUTS, OUTPUTS, LAST_ONE)
    ]
    if lines:
        warnings.warn(
            f"shrink left dead units in {len(lines)} places; report=True lists them all."
            + "".join(lines[:_MOST_WARNED]),
            stacklevel=3,
        )
