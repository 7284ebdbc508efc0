"""All guessing, for programs that do not call `optimizer.attach`.

torch does not record which modules hold an optimizer's parameters, or which schedulers drive it,
so they are searched for among the live objects. That misses whatever `gc.freeze()` has frozen.
"""

from __future__ import annotations

import gc
import sys
import weakref
from collections.abc import Sequence
from itertools import compress
from typing import Any

from torch import Tensor, nn
from torch.optim.lr_scheduler import LRScheduler


class Owners:
    """The modules that hold any of some parameters.

    It searches when the optimizer is built, before any `gc.freeze()` that ends the set-up, and
    again when the answer is first needed, since frameworks wrap the model in between.
    """

    def __init__(self) -> None:
        self.params: Sequence[Tensor] = []
        self._found: list[weakref.ref[nn.Module]] = []
        self._searches = 0

    def search(self, params: Sequence[Tensor]) -> None:
        self._searches = self._searches + 1 if params is self.params else 1
        self.params, wanted, found = params, set(params), dict.fromkeys(self.found())
        for module in _instances(nn.Module):
            try:
                if not wanted.isdisjoint(nn.Module.parameters(module)):
                    found[module] = None
            except (AttributeError, RuntimeError):  # Somebody's half-built module.
                continue
        self._found = list(map(weakref.ref, found))

    def found(self) -> list[nn.Module]:
        return [module for found in self._found if (module := found()) is not None]

    def outermost(self, *, wholly: bool) -> list[nn.Module]:
        """Return the largest, or those of them whose trainable parameters are all among ours."""
        if self._searches < 2:
            self.search(self.params)
        position = {param: index for index, param in enumerate(self.params)}

        def outermost_first(module: nn.Module) -> tuple[int, int]:
            first = min((position[p] for p in module.parameters() if p in position), default=0)
            return first, -len(list(module.modules()))

        found, covered = [], set[nn.Module]()
        for module in sorted(self.found(), key=outermost_first):
            if wholly and any(p not in position for p in module.parameters() if p.requires_grad):
                continue
            # The model inside `Replicas` shares its members, but is not one of them.
            members = {*module.modules()} - {module} or {module}
            if not members <= covered:
                found.append(module)
            covered |= {*module.modules()}
        return found

    def may_be_hidden(self) -> bool:
        """Whether objects are frozen, and no owner was found for some `nn.Parameter`."""
        owned = {param for module in self.found() for param in module.parameters(recurse=False)}
        unowned = (param for param in self.params if param not in owned)
        return bool(gc.get_freeze_count()) and any(isinstance(p, nn.Parameter) for p in unowned)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_found": [], "_searches": 0}


def schedulers(*optimizers: Any) -> list[LRScheduler]:
    """Return the outermost schedulers of any of the optimizers."""
    found = [s for s in _instances(LRScheduler) if vars(s).get("optimizer", ()) in optimizers]
    nested = [part for scheduler in found for part in getattr(scheduler, "_schedulers", ())]
    return [scheduler for scheduler in found if scheduler not in nested]


def is_lightning_asking() -> bool:
    """Whether Lightning is reading the property that calls this.

    It takes an optimizer that a scaler always steps for one whose gradients must not be clipped.
    `GossipStrategy` knows better, but a program may use Lightning without it.
    """
    asker = sys._getframe(2).f_globals.get("__name__", "")
    return asker.startswith(("lightning", "pytorch_lightning"))


def _instances(kind: type) -> list[Any]:
    # There may be millions of objects, so no Python code runs for each.
    kinds, objects = _with_subclasses(kind), gc.get_objects()
    return list(compress(objects, map(kinds.__contains__, map(id, map(type, objects)))))


def _with_subclasses(kind: type) -> set[int]:
    return {id(kind)}.union(*map(_with_subclasses, type.__subclasses__(kind)))
