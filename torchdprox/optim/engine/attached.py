"""The run's modules, schedulers and other objects, as the user named them."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from torchdprox._shards import is_sharded, reshard
from torchdprox.optim.engine import discovery
from torchdprox.optim.engine.parameters import Group

_SCHEDULED = ("lr", "momentum", "betas")


class Attached:
    """Where the user named no module or no scheduler, it falls back on `discovery`."""

    def __init__(self) -> None:
        self.owners = discovery.Owners()
        self._objects: list[Any] = []
        self._incoming: dict[str, Any] | None = None  # States that wait for their objects.
        self._served: list[Any] = []

    def add(self, objects: Sequence[Any]) -> None:
        for candidate in objects:
            has_state = hasattr(candidate, "state_dict") and hasattr(candidate, "load_state_dict")
            if isinstance(candidate, type) or not has_state:
                raise ValueError(
                    "attach takes modules, schedulers and other objects with state_dict() and "
                    f"load_state_dict(), as separate arguments, but got {candidate!r:.80}."
                )
        for candidate in objects:
            if not _is_among(candidate, self._objects):
                self._objects.append(candidate)

    def models(self) -> list[nn.Module]:
        """Return the modules whose buffers belong to the run."""
        named = [module for module in self._objects if isinstance(module, nn.Module)]
        return named if self._named_models() else self.owners.outermost(wholly=True) + named

    def roots(self, model: nn.Module | None) -> list[nn.Module]:
        """Return the whole model, with any layers that others train, and the modules beside it."""
        if model is not None and not isinstance(model, nn.Module):
            raise ValueError(f"Pass the model itself, not a {type(model).__name__}.")
        named = self._named_models()
        beside = [o for o in self._objects if isinstance(o, nn.Module) and o not in named]
        if model is not None:
            return [model, *beside]
        return (named or self.owners.outermost(wholly=False)) + beside

    def reshard(self, model: nn.Module | None) -> None:
        """Call this before looking for the model: gathered weights hide its parameters."""
        if any(map(is_sharded, self.owners.params)):
            known = [model, *self._objects, *self.owners.found()]
            reshard(module for module in known if isinstance(module, nn.Module))

    def model_for_loader(self) -> nn.Module:
        """Return the one module that a loader's batches are meant for."""
        found = self._named_models() or self.owners.outermost(wholly=False)
        found = [m for m in found if not any(m in [*other.modules()][1:] for other in found)]
        if len(found) > 1 and not self._named_models():
            found = self.owners.outermost(wholly=True) or found
        if len(found) != 1 and (not found or any(any(True for _ in m.buffers()) for m in found)):
            raise ValueError(
                f"{len(found)} modules were found that the loader might be meant for. Pass the "
                "model together with the loader."
            )
        return found[0]

    def warn_if_model_is_unknown(self) -> None:
        if not self._named_models() and self.owners.may_be_hidden():
            warnings.warn(
                "The model was not found, perhaps because of gc.freeze(), so its running "
                "statistics are left as they are. Call optimizer.attach(model).",
                RuntimeWarning,
                stacklevel=2,
            )

    def state(self, groups: Sequence[Group], *search_for: Optimizer) -> dict[str, Any]:
        """Return the state of all but the model, and the options that schedulers have set."""
        return self._incoming or {
            "objects": [[type(o).__name__, o.state_dict()] for o in self._others(*search_for)],
            "groups": [{key: group[key] for key in _SCHEDULED if key in group} for group in groups],
        }

    def expect(self, state: dict[str, Any] | None) -> None:
        """Take what `state` returned elsewhere. Its objects may be yet to be built."""
        self._incoming, self._served = state, []

    def serve(self, groups: Sequence[Group], *search_for: Optimizer) -> list[str]:
        """Hand each expected state to an object of its class. Return the classes still lacking."""
        if self._incoming is None:
            return []
        objects, lacking = self._others(*search_for), []
        for name, state in self._incoming["objects"]:
            index = next((i for i, o in enumerate(objects) if type(o).__name__ == name), None)
            if index is None:
                lacking.append(name)
            elif not _is_among(target := objects.pop(index), self._served):
                target.load_state_dict(state)
                self._served.append(target)
                for group, options in zip(groups, self._incoming["groups"], strict=False):
                    group.update(options)
        return lacking

    def settle(self, groups: Sequence[Group], *search_for: Optimizer) -> None:
        """Serve for the last time, before a step, and warn of whatever is left over."""
        if self._incoming is None:
            return
        lacking = self.serve(groups, *search_for)
        is_scheduled = any("initial_lr" in group for group in groups)
        if lacking or (is_scheduled and not self._served):
            warnings.warn(
                f"This worker continues a run, but its {', '.join(lacking) or 'scheduler'} was not "
                "brought forward to optimizer.steps. Build the same schedulers and other objects "
                "on every worker, and pass them to optimizer.attach().",
                RuntimeWarning,
                stacklevel=2,
            )
        self.expect(None)

    def _named_models(self) -> list[nn.Module]:
        params: set[Tensor] = set(self.owners.params)
        modules = (module for module in self._objects if isinstance(module, nn.Module))
        return [module for module in modules if not params.isdisjoint(module.parameters())]

    def _others(self, *search_for: Optimizer) -> list[Any]:
        models = self._named_models()
        others = [other for other in self._objects if not _is_among(other, models)]
        if search_for and not any(hasattr(other, "get_last_lr") for other in others):
            others += discovery.schedulers(*search_for)
        return others


def _is_among(candidate: Any, objects: Sequence[Any]) -> bool:
    return any(candidate is other for other in objects)
