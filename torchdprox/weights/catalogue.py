"""A model's parameters, and the layers' tensors that they stand behind."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from torch import Tensor, nn

from torchdprox._shards import local, whole
from torchdprox.replicas.module import Replicas, stacked_model
from torchdprox.weights import axes, computed


@dataclass(eq=False)
class Slot:
    """A tensor that a layer computes with, such as `fc.weight`."""

    name: str
    lineage: tuple[nn.Module, ...]  # From the model down to the layer.
    attribute: str
    stacked: bool
    sources: dict[str, nn.Parameter]  # By their names within the layer.

    @property
    def layer(self) -> nn.Module:
        return self.lineage[-1]

    @property
    def is_computed(self) -> bool:
        return self.attribute not in self.sources

    @property
    def transposed(self) -> bool:
        return axes.is_transposed(self.layer, self.attribute)

    def copy_layer(self, worker: int = 0) -> nn.Module:
        return computed.eval_copy(self.layer, worker if self.stacked else None)

    def value(self, worker: int) -> Tensor:
        """What one worker's layer computes with in eval mode."""
        first = next(iter(self.sources.values())).detach()
        copies = first if self.stacked else whole(first, local(first)[None])
        if not -len(copies) <= worker < len(copies):
            raise ValueError(f"There is no worker {worker}. Choose from 0 to {len(copies) - 1}.")
        if self.is_computed:
            return computed.current(self.copy_layer(worker), self.attribute).detach()
        return copies[worker]


@dataclass(eq=False)
class Entry:
    """A parameter, with the slot that it serves under each of its names."""

    parameter: nn.Parameter
    is_weight: bool = True
    slots: dict[str, Slot] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return next(iter(self.slots))


def catalogue(model: nn.Module) -> list[Entry]:
    """The model's distinct parameters, in order."""
    if not isinstance(model, nn.Module):
        raise ValueError(f"Pass the model itself, not a {type(model).__name__}.")
    slots = dict(_slots(model, "", (), stacked=False))
    entries: dict[int, Entry] = {}
    for name, parameter in model.named_parameters(remove_duplicate=False):
        if nn.parameter.is_lazy(parameter):
            raise ValueError(f"{name!r} has no shape yet. Run the model on one batch first.")
        entry = entries.setdefault(id(parameter), Entry(parameter))
        slot = entry.slots[uncompiled(name)] = slots[name]
        is_vector = parameter.dim() - slot.stacked < 2
        if is_vector or "bias" in slot.attribute.split("_") or _normalises(slot.layer):
            entry.is_weight = False
    return list(entries.values())


def uncompiled(name: str) -> str:
    return name.replace("_orig_mod.", "")


def _slots(
    module: nn.Module, prefix: str, parents: tuple[nn.Module, ...], stacked: bool
) -> Iterator[tuple[str, Slot]]:
    """Yield each parameter's name with its slot. A later slot replaces an earlier one."""
    children = dict(module._modules)
    if isinstance(module, Replicas):
        module, stacked = stacked_model(module), True
    lineage = (*parents, module)
    for name, child in children.items():
        if child is not None:
            yield from _slots(child, f"{prefix}{name}.", lineage, stacked)
    own = module.named_parameters(recurse=False, remove_duplicate=False)
    for attribute, names in ({name: [name] for name, _ in own} | computed.sources(module)).items():
        sources = {name: module.get_parameter(name) for name in names}
        slot = Slot(uncompiled(prefix + attribute), lineage, attribute, stacked, sources)
        yield from ((prefix + name, slot) for name in names)


def _normalises(module: nn.Module) -> bool:
    """Whether this is one of the normalisation layers whose parameters can have several axes."""
    from_pyg = type(module).__module__.startswith("torch_geometric.nn.norm")
    return from_pyg or isinstance(module, (nn.LayerNorm, nn.RMSNorm))
