"""The run's modules, schedulers and other objects, as the user named them."""

from __future__ import annotations

import copy
import itertools
import warnings
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.optim import Optimizer

from torchdprox import _wire
from torchdprox._shards import is_sharded, local, placed_like, reshard
from torchdprox.optim.engine import descriptions, discovery
from torchdprox.optim.engine.parameters import Group
from torchdprox.optim.engine.schedules import ScheduleWatch

_SCHEDULED = ("lr", "momentum", "betas")

# The name of each object's class, and its state. None stands for one that could not be sent.
States = list[list[Any]]


class Attached:
    """Where the user named no module or no scheduler, it falls back on `discovery`."""

    # Every regrouping asks for the description, which reads all frozen weights.
    _described: tuple[list[Any], dict[str, str]] | None = None

    def __init__(self) -> None:
        self.owners = discovery.Owners()
        self._objects: list[Any] = []
        self._incoming: States | None = None  # They wait for their objects, until the next step.
        self._options: list[dict[str, Any]] = []  # What their schedulers had set, in each group.
        self._from_peer = False
        self._watch: ScheduleWatch | None = None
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
                self._described = None

    def models(self) -> list[nn.Module]:
        """Return the modules whose buffers belong to the run."""
        named = [module for module in self._objects if isinstance(module, nn.Module)]
        return named if self.named_models() else self.owners.outermost(wholly=True) + named

    def roots(self, model: nn.Module | None) -> list[nn.Module]:
        """Return the whole model, with any layers that others train, and the modules beside it."""
        if model is not None and not isinstance(model, nn.Module):
            raise ValueError(f"Pass the model itself, not a {type(model).__name__}.")
        named = self.named_models()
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
        found = self.named_models() or self.owners.outermost(wholly=False)
        found = [m for m in found if not any(m in [*other.modules()][1:] for other in found)]
        if len(found) > 1 and not self.named_models():
            found = self.owners.outermost(wholly=True) or found
        if len(found) != 1 and (not found or any(any(True for _ in m.buffers()) for m in found)):
            raise ValueError(
                f"{len(found)} modules were found that the loader might be meant for. Pass the "
                "model together with the loader."
            )
        return found[0]

    def warn_if_model_is_unknown(self) -> None:
        if not self.named_models() and self.owners.may_be_hidden():
            warnings.warn(
                "The model was not found, perhaps because of gc.freeze(), so its running "
                "statistics are left as they are. Call optimizer.attach(model).",
                RuntimeWarning,
                stacklevel=2,
            )

    def description(self) -> dict[str, str]:
        """Return what must be equal on all workers, of the objects that were attached."""
        models, held = self.named_models(), set(self.owners.params)
        others = (param for model in models for param in model.parameters() if param not in held)
        versions = [(id(param), param._version, param.requires_grad) for param in others]  # noqa: SLF001
        if self._described is None or self._described[0] != versions:
            each = (descriptions.of_model(model, held).items() for model in models)
            self._described = versions, dict(itertools.chain(*each))
        found = dict(self._described[1])
        for scheduler in self._schedulers()[:1]:
            found |= descriptions.of_scheduler(scheduler)
        return found

    def states(self) -> States:
        """Return the state of all that was attached, but for the model."""
        return self._states(self._others(), lambda source: _plain(source.state_dict()))

    def for_peer(self, groups: Sequence[Group], *search_for: Optimizer) -> dict[str, Any]:
        """Return the arguments of a newcomer's `expect`. It warns of what cannot be sent."""
        options = scheduled_options(groups) if self._incoming is None else self._options
        return {"states": self._states(self._others(*search_for), _sendable), "options": options}

    def require_fit(self, states: States) -> None:
        """Raise if an attached module would refuse its state."""
        for (name, state), target in _paired(states, self._others()):
            if isinstance(target, nn.Module) and _shapes(state) != _shapes(target.state_dict()):
                raise ValueError(
                    f"The attached {name} has other keys or shapes than the one that was saved. "
                    "Build it in the same way, or attach it after the first step to start afresh."
                )

    def expect(self, states: States, options: list[dict[str, Any]], *, from_peer: bool) -> None:
        """Take states from a checkpoint or a peer. Their objects may be yet to be built."""
        self._incoming, self._served = list(states), []
        self._options, self._from_peer = options, from_peer
        if from_peer:
            self._watch = None

    def watch_schedulers(self, groups: Sequence[Group], steps: int) -> None:
        """Note that the optimizer's state was loaded, which its schedulers may have missed."""
        is_under_way = steps > 1 and _is_scheduled(groups)
        self._watch = ScheduleWatch(groups, steps) if is_under_way else None

    def serve(self, groups: Sequence[Group], *search_for: Optimizer) -> None:
        """Hand each expected state to an object of its class, if there is one by now."""
        if not self._incoming:
            return
        for entry, target in _paired(self._incoming, self._unserved(self._others(*search_for))):
            if target is None or entry[1] is None:
                continue
            target.load_state_dict(_sharded_like(target.state_dict(), entry[1]))
            self._incoming = [other for other in self._incoming if other is not entry]
            self._served.append(target)
            if not isinstance(target, nn.Module):  # Building a scheduler resets these.
                for group, options in zip(groups, self._options, strict=False):
                    group.update(copy.deepcopy(options))

    def settle(self, groups: Sequence[Group], *search_for: Optimizer) -> None:
        """Serve for the last time, before a step, and warn of whatever is out of step."""
        if self._incoming is not None:
            self.serve(groups, *search_for if self._from_peer else ())
            lacking = [name for name, _ in self._incoming]
            if self._from_peer and _is_scheduled(groups) and not self._served:
                lacking = lacking or ["scheduler"]
            self._incoming, self._served = None, []
            if lacking:
                self._watch = None
                warnings.warn(
                    f"This worker continues a run, but its {', '.join(lacking)} was not brought "
                    "forward to optimizer.steps. Build the same schedulers and other objects as "
                    "the run had, with plain data as their state, and pass them to "
                    "optimizer.attach().",
                    RuntimeWarning,
                    stacklevel=2,
                )
        if self._watch and not self._watch.look(lambda: self._schedulers(*search_for)):
            self._watch = None

    def _states(self, objects: list[Any], state_of: Callable[[Any], Any]) -> States:
        """A state that is still expected stands in for that of its object."""
        waiting = self._incoming or []
        outdated = [target for _, target in _paired(waiting, self._unserved(objects))]
        current = (source for source in objects if not _is_among(source, outdated))
        return [[type(source).__name__, state_of(source)] for source in current] + waiting

    def _unserved(self, objects: list[Any]) -> list[Any]:
        return [other for other in objects if not _is_among(other, self._served)]

    def _schedulers(self, *search_for: Optimizer) -> list[Any]:
        return [other for other in self._others(*search_for) if hasattr(other, "get_last_lr")]

    def named_models(self) -> list[nn.Module]:
        """Return the attached modules that hold any of the parameters."""
        params: set[Tensor] = set(self.owners.params)
        modules = (module for module in self._objects if isinstance(module, nn.Module))
        return [module for module in modules if not params.isdisjoint(module.parameters())]

    def _others(self, *search_for: Optimizer) -> list[Any]:
        models = self.named_models()
        others = [other for other in self._objects if not _is_among(other, models)]
        if search_for and not any(hasattr(other, "get_last_lr") for other in others):
            others += discovery.schedulers(*search_for)
        return others


def scheduled_options(groups: Sequence[Group]) -> list[dict[str, Any]]:
    return copy.deepcopy([{key: g[key] for key in _SCHEDULED if key in g} for g in groups])


def _is_scheduled(groups: Sequence[Group]) -> bool:
    return any("initial_lr" in group for group in groups)


def _paired(states: States, objects: list[Any]) -> Iterator[tuple[list[Any], Any]]:
    """Yield each entry with the next object of its class, or with None."""
    left = list(objects)
    for entry in states:
        index = next((i for i, other in enumerate(left) if type(other).__name__ == entry[0]), None)
        yield entry, None if index is None else left.pop(index)


def _sendable(source: Any) -> Any:
    state = _plain(source.state_dict())
    return state if _wire.is_plain(state) else None


def _plain(value: Any) -> Any:
    """Keep this rank's shards, and Python's scalars for those that NumPy left in a schedule."""
    if type(value) in (dict, OrderedDict):
        result = copy.copy(value)  # With the versions that a module's state carries.
        result.update((key, _plain(item)) for key, item in value.items())
        return result
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else local(value)


def _sharded_like(current: Any, value: Any) -> Any:
    """Undo what `_plain` did to shards."""
    if type(value) in (dict, OrderedDict) and isinstance(current, dict):
        result = copy.copy(value)
        result.update((key, _sharded_like(current.get(key), item)) for key, item in value.items())
        return result
    if type(value) in (list, tuple) and type(current) is type(value) and len(current) == len(value):
        return type(value)(map(_sharded_like, current, value))
    return placed_like(current, value)


def _shapes(state: dict[str, Any]) -> dict[str, Any]:
    return {key: getattr(local(value), "shape", None) for key, value in state.items()}


def _is_among(candidate: Any, objects: Sequence[Any]) -> bool:
    return any(candidate is other for other in objects)
