"""Which parameter an operator must act on, and in what form, to have its effect on a weight."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdprox import prox
from torchdprox.prox import arguments
from torchdprox.weights import axes, computed
from torchdprox.weights.catalogue import Slot


class UnsuitedError(Exception):
    """No parameter can carry the operator. The message says why."""

    def __init__(self, reason: str, divisor: Tensor | None = None) -> None:
        super().__init__(reason)
        self.divisor = divisor  # A parameter that would give NaN weights if it became zero.


class Placement(NamedTuple):
    """The parameters that take the operator. The slot's other sources go without."""

    parameters: list[nn.Parameter]
    operator: prox.Operator | None
    transposed: bool


def place(operator: prox.Operator | None, slot: Slot) -> Placement:
    """Decide how an operator reaches the weight in `slot`, or raise UnsuitedError."""
    parameters = list(slot.sources.values())
    terms = _terms(operator)
    transposed = _is_transposed(named_terms(operator), slot)
    if operator is None or not slot.is_computed or _all_are(terms, prox.SquaredL2):
        return Placement(parameters, operator, transposed)
    if (norm_axis := computed.weight_norm_axis(slot.layer, slot.attribute)) is not None:
        return _under_weight_norm(operator, slot, norm_axis, transposed)
    _check_parametrisation(operator, slot)
    return Placement(parameters, operator, transposed)


def named_terms(operator: prox.Operator | None) -> list[Any]:
    """The operator's terms whose `dim` is a name, and so depends on the layer."""
    return [term for term in _terms(operator) if getattr(term, "dim", None) in arguments.NAMED_DIMS]


def _terms(operator: prox.Operator | None) -> list[Any]:
    return list(operator.terms) if isinstance(operator, prox.Sum) else [operator]


def _all_are(terms: list[Any], *kinds: type) -> bool:
    return all(type(term) in kinds for term in terms)


def _is_transposed(named: list[Any], slot: Slot) -> bool:
    shape = max((p.shape[slot.stacked :] for p in slot.sources.values()), key=torch.Size.numel)
    if named and axes.is_stack(slot.layer, len(shape)):
        raise UnsuitedError("it holds several matrices, so give dim as a number")
    groups = axes.conv_groups(slot.layer)
    if named and groups > 1 and shape[:2] == (groups, 1) and not _all_are(named, prox.NMSparsity):
        return named[0].dim == "inputs"  # A depthwise convolution has both along axis 0.
    return slot.transposed


def _under_weight_norm(
    operator: prox.Operator, slot: Slot, norm_axis: int, transposed: bool
) -> Placement:
    """The weight is g·v/‖v‖: its norms are those of g, and its zeros those of v."""
    magnitude, direction = slot.sources.values()
    count = direction.dim() - slot.stacked
    terms = _terms(operator.for_transposed() if transposed else operator)
    if norm_axis == -1:
        if _never_empties(operator):
            return Placement([direction], operator, transposed)
    else:
        along = [
            arguments.axis(term.dim) % count == norm_axis % count
            for term in terms
            if type(term) in (prox.GroupLasso, prox.NMSparsity)
        ]
        if _all_are(terms, prox.GroupLasso, prox.SquaredL2, prox.L2Ball) and all(along):
            entries = direction.numel() // magnitude.numel()
            terms = [_for_magnitudes(term, entries) for term in terms]
            return Placement([magnitude], prox.Sum(terms) if terms[1:] else terms[0], False)
        if _all_are(terms, prox.NMSparsity) and _never_empties(operator) and not any(along):
            return Placement([direction], operator, transposed)
    raise UnsuitedError(
        "weight_norm divides by the norm of a direction that this operator could zero; remove "
        "weight_norm, or use GroupLasso along its dim",
        direction,
    )


def _for_magnitudes(term: Any, entries: int) -> prox.Operator:
    """The term for a tensor in which one number stands for so many entries."""
    if not getattr(term, "sqrt_size", False):
        return term
    return prox.GroupLasso(term.weight * entries**0.5, term.dim, groups=term.groups, sqrt_size=True)


def _never_empties(operator: Any) -> bool:
    """Whether the operator only chooses entries to keep, whatever their scale, and keeps some."""
    if type(operator) is prox.TopK:
        return operator.k > 0
    return operator.n > 0 if type(operator) is prox.NMSparsity else operator.spans_group


@torch.no_grad()
def _check_parametrisation(operator: prox.Operator, slot: Slot) -> None:
    """Try a copy of the layer on a sparse parameter, to see what becomes of its zeros."""
    loses_zeros = UnsuitedError(
        "its parametrisation does not pass a parameter's zeros on to the weight; remove it, or "
        "choose the parameter by its exact name"
    )
    if len(slot.sources) != 1:
        raise loses_zeros
    layer = slot.copy_layer()
    source = layer.get_parameter(next(iter(slot.sources)))

    def weight_at(value: Tensor) -> Tensor:
        source.copy_(value)
        return computed.current(layer, slot.attribute).to("cpu", torch.float32, copy=True)

    probe = _sparse_probe(source.shape)
    try:
        weight, doubled, at_zero = (weight_at(probe * factor) for factor in (1, 2, 0))
    except RuntimeError:  # Say, the inverse of a singular matrix.
        raise loses_zeros from None
    in_place = weight.shape == probe.shape and not weight[probe == 0].any()
    # A symmetric matrix, for one, repeats each entry elsewhere.
    moved = operator.elementwise and weight.count_nonzero() <= 2 * probe.count_nonzero()
    if not weight.isfinite().all() or not (in_place or moved):
        raise loses_zeros
    if weight.any() and torch.allclose(weight, doubled, rtol=1e-2, atol=0):
        if not _never_empties(operator):
            raise UnsuitedError(
                "it is divided by its own norm, so a penalty drives it to 0/0; use Sparsity, "
                "TopK or NMSparsity",
                next(iter(slot.sources.values())),
            )
    elif at_zero.any():
        raise loses_zeros


def _sparse_probe(shape: torch.Size) -> Tensor:
    """Small random entries, mostly zero, with an empty first row and column."""
    generator = torch.Generator().manual_seed(0)
    values, draws = torch.rand(2, *shape, generator=generator, device="cpu")
    kept = draws < 0.1
    for axis, size in enumerate(shape[:2]):
        kept.narrow(axis, 0, min(size, 1)).fill_(False)
    kept.view(-1)[-1:] = True
    return 0.01 * (1 + values) * kept
