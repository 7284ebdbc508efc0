"""Removing dead units from any model, one coupling at a time. Each step is tried on the example."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchdprox.shrink import attention, layers, probes
from torchdprox.shrink.constants import Constants
from torchdprox.shrink.coupling import ATTENDS, LAST_ONE, Coupling, at_the_ends
from torchdprox.shrink.example import Example, agree, precision
from torchdprox.shrink.layers import Axis, Role

if TYPE_CHECKING:
    from torchdprox.shrink.graph import Graph


class _KeptError(Exception):
    """A step does not work out. The message says why."""


class Removal:
    """Shrinks a model in place.

    Attributes:
        assumed: For some layers that read constant units, what is assumed of other inputs.
    """

    def __init__(self, model: nn.Module, example: Example, graph: Graph) -> None:
        self.assumed: dict[nn.Module, str] = {}
        self._reasons: dict[Axis, str] = {}
        self._model, self._example, self._graph = model, example, graph
        self._eps = precision(model)
        self._expected: list[Tensor] = []
        self._tried: dict[Coupling, list[int]] = {}

    def run(self) -> None:
        # On its fast path, torch's encoder would show the probes nested tensors.
        enabled = torch.backends.mha.get_fastpath_enabled()
        torch.backends.mha.set_fastpath_enabled(False)
        try:
            self._run()
        finally:
            torch.backends.mha.set_fastpath_enabled(enabled)

    def reason(self, axis: Axis) -> str:
        """Why the dead units along an axis are still there."""
        if axis in self._reasons:
            return self._reasons[axis]
        if axis.size == 1:
            return LAST_ONE
        if axis.role is not Role.CHANNELS and axis.module not in self._graph.called:
            return "the example does not run this layer"
        if not self._graph.reaches(axis.module):
            return "the outputs do not depend on this layer in a way that autograd can trace"
        return at_the_ends(axis)

    def _run(self) -> None:
        self._expected = self._example.outputs(self._model)
        for module in self._model.modules():
            if isinstance(module, nn.MultiheadAttention) and module in self._graph.called:
                self._remove_heads(module)
        # Each removal can expose more, both upstream and downstream.
        while sum(self._shrink(guesses) for guesses in self._graph.couplings):
            pass
        layers.update_graph_layers(self._model)

    def _remove_heads(self, module: nn.MultiheadAttention) -> None:
        def step() -> None:
            bias = module.out_proj.bias
            if attention.remove_heads(module):
                self._check([], [], "the model also uses their attention weights")
                if module.out_proj.bias is not bias:
                    self.assumed[module] = ATTENDS

        reason = attention.obstacle(module) or self._attempt(step)
        whole = "only whole heads can go, and one must stay"
        self._reasons[Axis(module.out_proj, Role.INPUTS)] = reason or whole
        self._reasons[Axis(module.out_proj, Role.NEURONS)] = "attention must return its embed_dim"

    def _shrink(self, guesses: list[Coupling]) -> bool:
        """Try each guess at a coupling, and keep the one that works. Return whether one did."""
        reasons = []
        for coupling in guesses:
            zeros = [int(member.axis.zeros().sum()) for member in coupling.members]
            if not any(zeros) or self._tried.get(coupling) == zeros:
                return False
            self._tried[coupling] = zeros
            reason = coupling.obstacle or self._attempt(functools.partial(self._step, coupling))
            if reason not in (None, coupling.obstacle, LAST_ONE) and coupling.unread().any():
                reason = self._attempt(functools.partial(self._step, coupling, fold=False))
            if reason is None:
                guesses[:] = [coupling]
                del self._tried[coupling]
                return True
            reasons.append(reason)
        self._reasons |= {member.axis: reasons[0] for member in guesses[0].members}
        return False

    def _step(self, coupling: Coupling, *, fold: bool = True) -> None:
        """Remove some units, or raise."""
        resized = [m.axis.module for m in coupling.having(Role.NEURONS, Role.CHANNELS)]
        readers = [m.axis.module for m in coupling.having(Role.INPUTS)]
        readers = [reader for reader in readers if reader not in resized]
        before = self._observe(readers)[len(self._expected) :]
        fold = fold and bool((coupling.maybe_constant() & ~coupling.unread()).any())
        constants = Constants(self._model, self._example, coupling)
        folded = fold and constants.fold()
        unread = coupling.unread()
        gone = coupling.removable(unread) if unread.any() else unread
        all_dead = bool(unread.any()) and torch.equal(unread, coupling.present())
        if not (all_dead and _cut_off(coupling, unread)) and not gone.any():
            raise _KeptError(LAST_ONE if folded or all_dead else coupling.still_used)
        for draw in probes.Noise.DRAWS[:2]:
            with contextlib.ExitStack() as stack:
                for member in coupling.having(Role.NEURONS, Role.CHANNELS):
                    noise = probes.Noise(*draw).like
                    stack.enter_context(probes.overwrite(member.axis, member.marked(unread), noise))
                self._check(readers, before, "an operation mixes them with other units")
        coupling.update_sizes(gone)
        cuts = {member.axis: ~member.marked(gone) for member in coupling.members}
        for axis, keep in cuts.items():
            axis.cut(keep)
        self._check(readers, before, "the outputs would change without them")
        if constants.assumption is not None:
            for member in coupling.having(Role.INPUTS):
                self.assumed[member.axis.module] = constants.assumption
        for member in (m for guesses in self._graph.couplings for c in guesses for m in c.members):
            if member.axis in cuts:
                member.follow(cuts[member.axis])

    def _observe(self, readers: list[nn.Module]) -> list[Tensor]:
        """The model's outputs and then the readers', where no later layer can hide a change."""
        with contextlib.ExitStack() as stack:
            calls = [
                stack.enter_context(probes.recorded(reader, lambda _, output: output.clone()))
                for reader in readers
            ]
            outputs = self._example.outputs(self._model)
        return outputs + [output for found in calls for output in found]

    def _check(self, readers: list[nn.Module], before: list[Tensor], problem: str) -> None:
        if not agree(self._observe(readers), self._expected + before, self._eps):
            raise _KeptError(problem)

    def _attempt(self, step: Callable[[], None]) -> str | None:
        """Take a step. If it fails, put the model back and return the reason."""
        saved = [(module, type(module), _attributes(module)) for module in self._model.modules()]
        try:
            step()
        except _KeptError as error:
            reason = str(error)
        except (RuntimeError, ValueError, AssertionError, IndexError) as error:
            message = str(error).partition("\n")[0]
            reason = f"the model's code depends on their number ({message})"
        else:
            return None
        for module, kind, attributes in saved:
            object.__setattr__(module, "__class__", kind)
            vars(module).update(attributes)
        return reason


def _attributes(module: nn.Module) -> dict[str, Any]:
    """Steps replace tensors and never write into them, so references are enough to undo one."""
    return vars(module) | {name: dict(vars(module)[name]) for name in ("_parameters", "_buffers")}


def _cut_off(coupling: Coupling, unread: Tensor) -> bool:
    """Zero the weights of a layer that nothing reads, so that the units before it can go."""
    changed = False
    for member in coupling.having(Role.NEURONS):
        axis, rows = member.axis, member.marked(unread)
        changed |= bool((rows & ~axis.zeros()).any())
        where = rows.nonzero()[:, 0].to(axis.module.weight.device)
        layers.replace(axis.module, "weight", axis.module.weight.index_fill(axis.dim, where, 0))
    return changed
