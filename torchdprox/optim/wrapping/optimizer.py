"""An optimizer around another, whose groups it shares and whose state it saves."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdprox.gossip.communicator import Communicator
from torchdprox.optim.base import GossipOptimizer, checked
from torchdprox.optim.engine.parameters import Group
from torchdprox.optim.engine.stepper import Stepper
from torchdprox.optim.state import serialization
from torchdprox.optim.state.run import Run
from torchdprox.optim.wrapping import inner_state
from torchdprox.optim.wrapping.inner import require_following, require_suitable
from torchdprox.optim.wrapping.rule import WrappingState
from torchdprox.prox import resolve


class Wrapper(GossipOptimizer):
    """`options` are the rule's, must include "every", and must be equal on all workers."""

    _inner: torch.optim.Optimizer
    _name: str  # In checkpoints, where a user's subclass must not change it.
    _group_options: tuple[str, ...] = ()  # Those of the options that a group may have too.
    _probed = False

    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        communicator: Communicator | None,
        prox: Any,
        options: dict[str, Any],
        *,
        offload: bool = False,
        compile: bool | str | None = None,
    ) -> None:
        self._communicator = communicator = checked(communicator)
        if isinstance(optimizer, GossipOptimizer):
            raise ValueError(
                f"The inner optimizer is a {type(optimizer).__name__}, which gossips by itself. "
                "Use it as it is, or wrap a plain optimizer such as torch.optim.AdamW."
            )
        require_suitable(optimizer, communicator, prox, self._name)
        self._inner, self._options = optimizer, options
        self._offload, self._compile = bool(offload), compile
        run = Run(f"{self._name}({type(optimizer).__name__})", self._plan())
        defaults = optimizer.defaults | {"prox": resolve(prox)}
        taken = [resolve(group.get("prox", defaults["prox"])) for group in optimizer.param_groups]
        if prox is not None and defaults["prox"] not in taken:
            warnings.warn(
                f'prox={prox!r} applies to nothing, since every group has its own "prox", perhaps '
                "from an earlier wrapper. Set it in the groups, or build new ones.",
                stacklevel=3,
            )
        untouched = [dict(group) for group in optimizer.param_groups]
        try:
            self._set_up(optimizer.param_groups, defaults, communicator, run, options)
        except Exception:
            for group, before in zip(optimizer.param_groups, untouched, strict=True):
                group.clear()
                group.update(before)
            raise

    @property
    def inner(self) -> torch.optim.Optimizer:
        """The optimizer that takes the local steps."""
        return self._inner

    @property
    def every(self) -> int:
        """The steps between two exchanges of a weight."""
        return self._options["every"]

    def _hold(self, params: Any, defaults: Group) -> None:
        super()._hold(params, defaults)
        self.param_groups = self._inner.param_groups

    def _append_group(self, group: Group) -> None:
        if self._admitting:
            self._follow_inner()
            self._inner.add_param_group(dict(group) if isinstance(group, dict) else group)
        else:
            self.param_groups.append(group)

    def _prepare(self, group: Group) -> None:
        for key in ("communicator", *self._options):
            if key in group and key not in (*self._inner.defaults, *self._group_options):
                raise ValueError(f"{key!r} cannot be set for one group. Pass it to {self._name}.")
        group.setdefault("prox", self.defaults["prox"])
        super()._prepare(group)

    def _current_stepper(self) -> Stepper:
        self._follow_inner()
        if not self._probed and self._moves_weights():
            require_following(self._inner, self._communicator, self._name)
            self._probed = True
        return super()._current_stepper()

    def _moves_weights(self) -> bool:
        """Whether anything but the inner optimizer changes them, or may come to."""
        gossips = self._communicator.size > 1 or self._communicator.may_grow
        return gossips or any(group["prox"] for group in self.param_groups)

    def _follow_inner(self) -> None:
        """Catch up with groups that were loaded into the inner optimizer, or added to it."""
        groups = self._inner.param_groups
        if groups is not self.param_groups:
            for ours, loaded in zip(self.param_groups, groups, strict=False):
                ours.update({key: value for key, value in loaded.items() if key != "prox"})
            self.param_groups += groups[len(self.param_groups) :]
            inner_state.share_groups(self._inner, self.param_groups)
        if new := [group for group in self.param_groups if "prox" not in group]:
            for group in new:
                self._prepare(group)
            self._admit(new)

    def _saved_entries(self) -> dict[Tensor, dict[str, Any]]:
        entries = {param: dict(entry) for param, entry in self.state.items() if entry}
        inner = inner_state.entries(self._inner, self._communicator)
        for param, entry in entries.items():
            WrappingState(entry).inner = inner.get(param, {})
        return entries

    def _saved_locals(self) -> dict[str, Any]:
        return super()._saved_locals() | {"inner": inner_state.summary(self._inner)}

    def _require_plain_state(self) -> None:
        inner_state.require_plain(self._inner, self._communicator)

    def _install(self, loaded: serialization.Loaded) -> None:
        inner_state.share_groups(self._inner, self.param_groups)
        packed = {
            param: entry.pop(WrappingState.inner.key) for param, entry in loaded.state.items()
        }
        inner_state.install(self._inner, *self._unpacked(packed, loaded.local["inner"]))
        self._follow_inner()
        super()._install(loaded)

    def _read(self, saved: dict[str, Any]) -> serialization.Loaded:
        loaded = super()._read(saved)
        states = (WrappingState(loaded.state.get(param, {})) for param in self._parameters())
        inner_state.require_complete([state.inner or {} for state in states], loaded.local["inner"])
        entries = {param: WrappingState(entry).inner for param, entry in loaded.state.items()}
        self._unpacked(entries, loaded.local["inner"])  # Raises while nothing has changed.
        return loaded

    def _unpacked(self, entries: dict[Tensor, Any], summary: Any) -> tuple[dict[Tensor, Any], Any]:
        unpack = partial(inner_state.unpacked, inner=self._inner, communicator=self._communicator)
        return {p: unpack(entry, param=p) for p, entry in entries.items()}, unpack(summary)
