"""Parameter groups that penalise a model's weights and spare the rest."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchdprox.prox import Operator, resolve
from torchdprox.prox.by_shape import ByShape
from torchdprox.prox.pruner import Pruner
from torchdprox.weights import ties
from torchdprox.weights.catalogue import Entry, Slot, catalogue, uncompiled
from torchdprox.weights.placement import Placement, UnsuitedError, place

__all__ = ["param_groups"]

Key = str | type[nn.Module] | tuple[type[nn.Module], ...]


def param_groups(
    model: nn.Module, prox: Any = None, *, layers: Mapping[Any, Any] | None = None
) -> list[dict[str, Any]]:
    """Parameter groups that leave biases and normalisation layers unpenalised.

    A weight is a parameter with two or more axes (not counting the worker axis of `Replicas`) that
    is neither a bias nor part of a normalisation layer, so embeddings count. All other parameters
    go into a last group with `"prox": None` and `"weight_decay": 0.0`. Tied parameters appear once,
    and empty groups are left out.

    An operator's `dim="neurons"` or `dim="inputs"` is fitted to each layer. Embeddings, transposed
    convolutions and GPT-2's `Conv1D` store these axes the other way round, and get a group of their
    own. An operator with one budget for its group keeps one group, which marks them in a list under
    `"transposed"`. Where tied layers disagree, an N:M pattern follows the one that multiplies by
    the weight, such as a language model's head. In any other dispute a warning says which holds.

    A pruned or parametrised weight is penalised through the parameter that gives the same effect,
    such as the magnitudes of `weight_norm` for a `GroupLasso` on neurons. Where there is none, the
    weight is left unpenalised, with a warning that names it.

    Examples:
        >>> model = nn.Sequential(nn.Linear(8, 4), nn.ReLU(), nn.Linear(4, 2))
        >>> groups = param_groups(model, layers={"0": tdp.prox.GroupLasso(1e-3, dim="inputs")})
        >>> optimizer = tdp.DProx(groups, lr=0.05)

    Args:
        model: A module or `Replicas`, compiled or not.
        prox: The operator, as an object or plain data, for the weights that `layers` leaves over.
        layers: An operator, or None, for the weights of chosen layers. Each key makes one group,
            and is the name of a module or parameter, a glob such as `"features.*"`, or a module's
            class or a tuple of classes. A weight goes to the first key that matches it. A parameter
            that is not a weight is chosen only by its exact name, or the scale of a normalisation
            layer by that layer's class.

    Raises:
        ValueError: If a key of `layers`, or `prox` alone, would apply to nothing.
    """
    if prox is None and layers is None:
        raise ValueError("Pass an operator as prox, or layers={name: operator} for chosen layers.")
    everything = remaining = catalogue(model)
    groups = []
    for key, operator in (layers or {}).items():
        _check_key(key)
        chosen = [choice for entry in remaining if (choice := _choose(entry, key))]
        if not chosen:
            raise ValueError(_why_unmatched(key, everything))
        if operator is None and not isinstance(key, str):  # Scales stay free of weight decay.
            chosen = [choice for choice in chosen if choice.entry.is_weight]
        groups += _groups(chosen, operator, required=True)
        taken = {choice.entry for choice in chosen}
        remaining = [entry for entry in remaining if entry not in taken]
    weights = [_Choice(e, list(e.slots.values())) for e in remaining if e.is_weight]
    if not weights and not groups:
        raise ValueError(
            "The model has no weight with two or more axes to penalise. Choose parameters with "
            f"layers={{name: operator}}, from {[entry.name for entry in everything]}."
        )
    groups += _groups(weights, prox, required=all(group["prox"] is None for group in groups))
    _warn_of_lost_outputs(weights, everything, prox)
    if spared := [entry.parameter for entry in remaining if not entry.is_weight]:
        groups.append({"params": spared, "prox": None, "weight_decay": 0.0})
    return groups


class _Choice(NamedTuple):
    """A parameter, chosen for the weights in `slots`, or else directly, by a name of its own."""

    entry: Entry
    slots: list[Slot]  # Several, if it is tied.
    directly: bool = False


def _warn_of_lost_outputs(chosen: list[_Choice], everything: list[Entry], prox: Any) -> None:
    if not (isinstance(prox, Pruner) and prox.whole_slices and prox.dim in ("neurons", 0)):
        return
    last = next((entry for entry in reversed(everything) if entry.is_weight), None)
    if last is not None and len(chosen) > 1 and chosen[-1].entry is last:
        warnings.warn(
            f"{type(prox).__name__} will also remove neurons of {last.name}, the last layer. If "
            f"those are the model's outputs, spare them with layers={{{last.name!r}: None}}.",
            stacklevel=3,
        )


def _check_key(key: Any) -> None:
    kinds = key if isinstance(key, tuple) else (key,)
    are_classes = all(isinstance(kind, type) and issubclass(kind, nn.Module) for kind in kinds)
    if not isinstance(key, str) and not are_classes:
        raise ValueError(
            "A key of layers must be a name such as 'fc', a glob, or a class such as nn.Linear, "
            f"got {key!r}."
        )


def _choose(entry: Entry, key: Key) -> _Choice | None:
    if slots := [slot for slot in entry.slots.values() if _matches(key, slot, entry.is_weight)]:
        return _Choice(entry, slots)
    for name, slot in entry.slots.items():
        if isinstance(key, str) and _names(uncompiled(key), name, entry.is_weight):
            return _Choice(entry, [slot], directly=True)
    return None


def _matches(key: Key, slot: Slot, is_weight: bool) -> bool:
    if isinstance(key, str):
        return _names(uncompiled(key), slot.name, is_weight)
    if is_weight:
        return any(isinstance(module, key) for module in slot.lineage)
    return slot.attribute == "weight" and isinstance(slot.layer, key) and key is not nn.Module


def _names(pattern: str, name: str, by_glob: bool) -> bool:
    globs = (pattern, f"{pattern}.*") if by_glob else ()
    return pattern == name or any(fnmatchcase(name, glob) for glob in globs)


def _groups(chosen: list[_Choice], given: Any, *, required: bool) -> list[dict[str, Any]]:
    """The groups for one operator: a single one, unless some weights need another form of it."""
    try:
        operator = resolve(given)
    except ValueError:  # The optimizer reports it, if it is still unknown by then.
        return [{"params": [choice.entry.parameter for choice in chosen], "prox": given}]
    slots = _deciding_slots(chosen, operator)
    placements, problems = _place_all(chosen, slots, operator)
    groups: list[dict[str, Any]] = []
    turned: dict[nn.Parameter, Operator] = {}  # Tied weights that follow a later user's axes.
    for choice, slot in zip(chosen, slots, strict=True):
        parameter = choice.entry.parameter
        _, form, transposed = placement = placements[slot]
        if choice.directly:
            form, transposed = operator, slot.transposed
        elif not any(parameter is other for other in placement.parameters):
            form = None
        if form is not None and not form.spans_group:
            # Checkpoints hold a tied weight in the group of its first user, so it stays there.
            if slot.transposed != choice.slots[0].transposed:
                turned[parameter] = form.for_transposed() if transposed else form
                transposed = not transposed
            form = form.for_transposed() if transposed else form
        form = given if form is operator else form
        group = next((g for g in groups if g["prox"] is form), None)
        if group is None and isinstance(form, Operator):
            group = next((g for g in groups if form == g["prox"]), None)
        if group is None:
            groups.append(group := {"params": [], "prox": form, "transposed": []})
        group["params"].append(parameter)
        group["transposed"].append(transposed)
    spans_group = operator is not None and operator.spans_group
    for group in groups:
        if not (spans_group and group["prox"] is given and any(group["transposed"])):
            del group["transposed"]
    if problems:
        listed = " ".join(f"{names}: {reason}." for reason, names in problems.items())
        if required and all(group["prox"] is None for group in groups):
            raise ValueError(f"{operator!r} suits none of its weights. {listed}")
        warnings.warn(
            f"{operator!r} does not suit these weights, which stay unpenalised. {listed} "
            "To spare them in silence, pass layers={name: None}.",
            stacklevel=3,
        )
    groups.sort(key=lambda group: (group["prox"] is None, group["prox"] is not given))
    shapes = {c.entry.parameter: c.entry.parameter.shape[c.slots[0].stacked :] for c in chosen}
    return [_with_turned(group, turned, shapes) for group in groups]


def _with_turned(
    group: dict[str, Any],
    turned: Mapping[nn.Parameter, Operator],
    shapes: Mapping[nn.Parameter, Sequence[int]],
) -> dict[str, Any]:
    """Give some of a group's weights another operator, without splitting it."""
    params = group["params"]
    exceptions: dict[Tensor, Operator] = {p: turned[p] for p in params if p in turned}
    if not exceptions:
        return group
    if len(exceptions) == len(params) and len(set(exceptions.values())) == 1:
        return {"params": params, "prox": turned[params[0]]}
    usual: Any = resolve(group["prox"])
    by_shape = {tuple(shapes[p]): turned[p] for p in params if p in turned}
    by_shape |= {tuple(shapes[p]): usual for p in params if p not in turned}
    return {"params": params, "prox": ByShape(by_shape, exceptions)}


def _deciding_slots(chosen: list[_Choice], operator: Operator | None) -> list[Slot]:
    """For each parameter, the user whose axes the operator follows."""
    slots = []
    for entry, candidates, directly in chosen:
        users = candidates if directly else list(entry.slots.values())
        slot, overruled = ties.decide(operator, candidates, users)
        if overruled:
            warnings.warn(
                f"{operator!r} follows the axes of {slot.name!r}, which is tied to {overruled} "
                "with neurons and inputs the other way round. To choose, or to spare the weight, "
                f"name one of these first: layers={{{slot.name!r}: operator or None}}.",
                stacklevel=4,
            )
        slots.append(slot)
    return slots


def _place_all(
    chosen: list[_Choice], slots: list[Slot], operator: Operator | None
) -> tuple[dict[Slot, Placement], dict[str, list[str]]]:
    """Each weight's placement, and the names of those that have none, by reason."""
    placements: dict[Slot, Placement] = {}
    problems: dict[str, list[str]] = {}
    for (entry, _, directly), slot in zip(chosen, slots, strict=True):
        if slot in placements and not directly:
            continue
        try:
            placements[slot] = place(operator, slot)
            for other in entry.slots.values():  # A tied layer may compute its weight from this one.
                if other is not slot and other.is_computed:
                    place(operator, other)
        except UnsuitedError as error:
            placements[slot] = Placement([], None, False)
            if directly and error.divisor is entry.parameter:
                raise ValueError(f"{operator!r} does not suit {entry.name!r}: {error}.") from None
            if not directly:
                problems.setdefault(str(error), []).append(slot.name)
    return placements, problems


def _why_unmatched(key: Key, entries: list[Entry]) -> str:
    if any(_choose(entry, key) for entry in entries):
        return f"Earlier keys of layers take every weight that {key!r} matches. Put it first."
    slots = [entry.slots[entry.name] for entry in entries if entry.is_weight]
    if not isinstance(key, str):
        kinds = sorted({f"{type(s.layer).__module__}.{type(s.layer).__name__}" for s in slots})
        return f"{key!r} matches none of the layers with weights, whose classes are {kinds}."
    weights = list(dict.fromkeys(slot.name for slot in slots))
    return (
        f"{key!r} matches none of the weights {weights}. To penalise a bias or a "
        "normalisation layer, give the parameter's exact name."
    )
