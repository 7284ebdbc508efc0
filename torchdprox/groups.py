"""Parameter groups that penalise a model's weights and spare the rest."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any

from torch import nn

from torchdprox.replicas import Replicas

__all__ = ["param_groups"]


def param_groups(
    model: nn.Module, prox: Any = None, *, layers: Mapping[str, Any] | None = None
) -> list[dict[str, Any]]:
    """Parameter groups for `DProx` that leave biases and normalisation layers unpenalised.

    A weight is a parameter with two or more axes (not counting the worker axis of `Replicas`) that
    is neither a bias nor part of a normalisation layer. All other parameters go into a last group
    with `"prox": None` and `"weight_decay": 0.0`. Tied parameters appear once, and empty groups are
    left out.

    >>> model = nn.Sequential(nn.Linear(8, 4), nn.ReLU(), nn.Linear(4, 2))
    >>> groups = param_groups(model, layers={"0": tdp.prox.GroupLasso(1e-3, dim=1)})
    >>> optimizer = tdp.DProx(groups, lr=0.05)

    Args:
        model: A module or `Replicas`, compiled or not.
        prox: The operator, as an object or plain data, for the weights that `layers` leaves over.
        layers: An operator, or None, for the weights of chosen layers. Each key makes one group,
            and is the name of a module or parameter, or a glob such as `"features.*"`. A weight
            goes to the first key that matches it. A parameter that is not a weight is chosen only
            by its exact name.

    Raises:
        ValueError: If a key of `layers`, or `prox` alone, would apply to nothing.
    """
    if prox is None and layers is None:
        raise ValueError("Pass an operator as prox, or layers={name: operator} for chosen layers.")
    everything = remaining = catalogue(model)
    groups = []
    for pattern, operator in (layers or {}).items():
        chosen = [entry for entry in remaining if entry.matches(pattern)]
        if not chosen:
            raise ValueError(_why_unmatched(pattern, everything))
        groups.append({"params": [entry.parameter for entry in chosen], "prox": operator})
        remaining = [entry for entry in remaining if not entry.matches(pattern)]
    weights = [entry.parameter for entry in remaining if entry.is_weight]
    if not weights and not groups:
        raise ValueError(
            "The model has no weight with two or more axes to penalise. Choose parameters with "
            f"layers={{name: operator}}, from {[entry.names[0] for entry in everything]}."
        )
    spared = [entry.parameter for entry in remaining if not entry.is_weight]
    groups.append({"params": weights, "prox": prox})
    groups.append({"params": spared, "prox": None, "weight_decay": 0.0})
    return [group for group in groups if group["params"]]


@dataclass
class Entry:
    """A parameter, under all of its names."""

    parameter: nn.Parameter
    stacked: bool
    is_weight: bool = True
    names: list[str] = field(default_factory=list)

    def matches(self, pattern: str) -> bool:
        pattern = _uncompiled(pattern)
        if pattern in self.names:
            return True
        globs = (pattern, f"{pattern}.*")
        return self.is_weight and any(fnmatchcase(n, glob) for n in self.names for glob in globs)


def catalogue(model: nn.Module) -> list[Entry]:
    """The model's distinct parameters, in order."""
    if not isinstance(model, nn.Module):
        raise ValueError(f"Pass the model itself, not a {type(model).__name__}.")
    stacked = {id(p) for m in model.modules() if isinstance(m, Replicas) for p in m.parameters()}
    entries: dict[int, Entry] = {}
    for path, module in model.named_modules(remove_duplicate=False):
        for name, parameter in module.named_parameters(path, recurse=False, remove_duplicate=False):
            if nn.parameter.is_lazy(parameter):
                raise ValueError(f"{name!r} has no shape yet. Run the model on one batch first.")
            entry = entries.setdefault(id(parameter), Entry(parameter, id(parameter) in stacked))
            entry.names.append(_uncompiled(name))
            is_vector = parameter.dim() - entry.stacked < 2
            is_bias = "bias" in name.rpartition(".")[2].split("_")
            if is_vector or is_bias or _normalises(module):
                entry.is_weight = False
    return list(entries.values())


def _normalises(module: nn.Module) -> bool:
    """Whether this is one of the normalisation layers whose parameters can have several axes."""
    from_pyg = type(module).__module__.startswith("torch_geometric.nn.norm")
    return from_pyg or isinstance(module, (nn.LayerNorm, nn.RMSNorm))


def _uncompiled(name: str) -> str:
    return name.replace("_orig_mod.", "")


def _why_unmatched(pattern: str, entries: list[Entry]) -> str:
    if any(entry.matches(pattern) for entry in entries):
        return f"Earlier keys of layers take every weight that {pattern!r} matches. Put it first."
    weights = [entry.names[0] for entry in entries if entry.is_weight]
    return (
        f"{pattern!r} matches none of the weights {weights}. To penalise a bias or a "
        "normalisation layer, give the parameter's exact name."
    )
