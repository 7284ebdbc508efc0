"""Finding the units whose value no input changes, and rewriting the layers that read them."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchdprox.shrink import layers, paths, probes
from torchdprox.shrink.coupling import ATTENDS, ONLY_SCALED, Coupling, Member
from torchdprox.shrink.example import Example, precision
from torchdprox.shrink.layers import Axis, Role

_OTHER_INPUTS = 3


class Constants:
    """The constant units of one coupling.

    A unit is constant if noise in every live row leaves it as it is. Its value may still vary by
    position, as at a padded border. Such units merge into one of them, if they are its multiples.

    Attributes:
        assumption: After `fold`, what the result takes for granted about other inputs, if anything.
    """

    def __init__(self, model: nn.Module, example: Example, coupling: Coupling) -> None:
        self._model, self._example, self._coupling = model, example, coupling
        self.assumption: str | None = None
        self._tolerance = precision(model) ** 0.7
        self._producers = [member.axis for member in coupling.having(Role.NEURONS)]
        suspects = coupling.maybe_constant()
        self._columns = {
            member: (member.marked(suspects) & ~member.axis.zeros()).nonzero()[:, 0]
            for member in coupling.having(Role.INPUTS)
        }

    def fold(self) -> bool:
        """Make as many units unread as possible. Return whether any is constant."""
        samples = self._constant_columns()
        if samples is None:
            return False
        runs, doubt = [samples], None
        if self._coupling.keeps_constants:
            if any(values.any() for values in samples.values()):
                self.assumption = ATTENDS
        else:
            runs += [self._observe(self._other_inputs(seed)) for seed in range(_OTHER_INPUTS)]
            doubt = paths.doubt(self._model, self._example, self._coupling)
        if doubt is not None:
            runs += self._observe_relatives()
            self.assumption = f"{ONLY_SCALED}, although {doubt}"
        kept = torch.zeros(self._coupling.count, dtype=torch.bool, device="cpu")
        for member in samples:
            values = torch.cat([run[member] for run in runs])
            self._rewrite(member, values, kept, into_bias=doubt is None)
        return True

    def _constant_columns(self) -> dict[Member, Tensor] | None:
        """Narrow the columns to those of constant units, and return their values."""
        samples = self._observe(contextlib.nullcontext())
        for draw in probes.Noise.DRAWS:
            noisy = self._observe(self._noise(probes.Noise(*draw)))
            steady = {m: self._equal(noisy[m], samples[m]) for m in samples}
            ignored = {m: _mask(m.axis, self._columns[m][steady[m]]) for m in samples}
            constant = self._coupling.unread(ignored) & ~self._coupling.unread()
            if not constant.any():
                return None
            for member, columns in self._columns.items():
                stays = member.marked(constant)[columns]
                self._columns[member], samples[member] = columns[stays], samples[member][:, stays]
        return samples

    def _observe(self, conditions: Any, example: Example | None = None) -> dict[Member, Tensor]:
        """What the readers get in their columns, with a row for each sample and position."""
        with contextlib.ExitStack() as stack:
            found = {
                member: stack.enter_context(
                    probes.recorded(member.axis.module, functools.partial(self._pick, member))
                )
                for member in self._columns
            }
            with conditions:
                (example or self._example).outputs(self._model)
        return {
            member: torch.cat([x.unsqueeze(0).flatten(0, -2) for x in calls]).cpu().double()
            for member, calls in found.items()
        }

    def _observe_relatives(self) -> list[dict[Member, Tensor]]:
        """Observe other sizes and masks, as far as the model takes them."""
        runs = []
        for relative in self._example.relatives():
            with contextlib.suppress(Exception):
                runs.append(self._observe(contextlib.nullcontext(), relative))
        return [run for run in runs if not any(values.isnan().any() for values in run.values())]

    def _pick(self, member: Member, given: Tensor, output: Tensor) -> Tensor:
        columns = self._columns[member].to(given.device)
        return given.movedim(member.axis.activation_dim, -1).index_select(-1, columns)

    @contextlib.contextmanager
    def _noise(self, noise: probes.Noise) -> Iterator[None]:
        def other_input(module: nn.Module, args: Any) -> Any:
            # A subclass may compute more than its zero rows suggest.
            return (
                tuple(noise.like(x) if torch.is_floating_point(x) else x for x in args[:1])
                + args[1:]
            )

        with contextlib.ExitStack() as stack:
            for axis in self._producers:
                stack.enter_context(axis.module.register_forward_pre_hook(other_input))
                stack.enter_context(probes.overwrite(axis, ~axis.zeros(), noise.like))
            yield

    @contextlib.contextmanager
    def _other_inputs(self, seed: int) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for axis in self._producers:
                stack.enter_context(
                    probes.overwrite(axis, axis.zeros(), functools.partial(_bias, axis))
                )
            mode = probes.OtherInputs(seed)
            stack.enter_context(self._example.scaled(mode.factor()))
            with mode:
                yield

    def _rewrite(self, member: Member, values: Tensor, kept: Tensor, *, into_bias: bool) -> None:
        """Move a reader's constant columns into its bias, or into columns of `kept` units."""
        layer, columns = member.axis.module, self._columns[member]
        weight = layer.weight.detach().clone()
        by_input = weight.movedim(member.axis.dim, 0)

        def take(pattern: Tensor, among: Tensor) -> tuple[Tensor, Tensor]:
            """Clear the columns that are multiples of a pattern. Return them, and their effect."""
            peak = pattern.abs().argmax()
            ratios = values[peak] / pattern[peak]
            taken = among & self._equal(pattern[:, None] * ratios, values)
            where = columns[taken].to(weight.device)
            effect = torch.tensordot(ratios[taken], by_input[where].cpu().double(), 1)
            by_input[where] = 0
            return taken, effect

        if not len(columns):
            return
        remaining = values.any(0)
        by_input[columns[~remaining]] = 0
        if into_bias and layers.turns_constants_into_bias(layer):
            taken, effect = take(torch.ones_like(values[:, 0]), remaining)
            layers.add_to_bias(layer, effect.unsqueeze(-1).flatten(1).sum(1).to(weight))
            remaining &= ~taken
        while remaining.any():
            # A unit that stays for another reader costs nothing more.
            preferred = remaining & member.marked(kept)[columns]
            size = values.abs().amax(0).nan_to_num()
            index = torch.where(preferred if preferred.any() else remaining, size, -1).argmax()
            taken, effect = take(values[:, index], remaining)
            by_input[columns[index]] += effect.to(weight)
            kept[member.units[member.positions == columns[index]]] = True
            remaining &= ~taken
            remaining[index] = False
        layers.replace(layer, "weight", weight)

    def _equal(self, actual: Tensor, expected: Tensor) -> Tensor:
        return ((actual - expected).abs() <= self._tolerance * expected.abs()).all(0)


def _mask(axis: Axis, positions: Tensor) -> Tensor:
    return torch.zeros(axis.size, dtype=torch.bool, device="cpu").index_fill(0, positions, True)


def _bias(axis: Axis, output: Tensor) -> Tensor:
    bias = getattr(axis.module, "bias", None)
    return output * 0 if bias is None else probes.along(axis, bias, output)
