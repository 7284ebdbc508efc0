"""Describing what shrinking removed, and the dead units that it left."""

from __future__ import annotations

import math
from collections.abc import Callable

from torch import nn

from torchdprox.report import ShrinkReport
from torchdprox.shrink import attention
from torchdprox.shrink.layers import Axis, Role, axes_of

Shapes = dict[str, tuple[int, ...]]


def shapes(model: nn.Module) -> Shapes:
    return {name: tuple(parameter.shape) for name, parameter in model.named_parameters()}


def dead_units(model: nn.Module) -> dict[Axis, tuple[str, str]]:
    """For each axis with dead units, the name of its layer and a count of them in words."""
    found: dict[Axis, tuple[str, str]] = {}
    for name, module in model.named_modules():
        for axis in axes_of(module):
            if count := int(axis.zeros().sum()):
                noun = axis.role.name.lower()
                found.setdefault(axis, (name, f"{count} of {axis.size} {noun} are dead"))
        if isinstance(module, nn.MultiheadAttention):
            unread, constant = attention.dead_heads(module)
            if count := int((unread | constant).sum()):
                words = f"{count} of {module.num_heads} heads are dead"
                found[Axis(module.out_proj, Role.INPUTS)] = (name, words)
    return found


def summarise(
    before: Shapes,
    small: nn.Module,
    reason: Callable[[Axis], str],
    assumed: dict[nn.Module, str],
    config_problem: str | None,
) -> ShrinkReport:
    after = shapes(small)
    left: dict[str, list[str]] = {}
    for axis, (name, words) in dead_units(small).items():
        left.setdefault(name, []).append(f"{words}, but {reason(axis)}")
    return ShrinkReport(
        before=sum(map(math.prod, before.values())),
        after=sum(map(math.prod, after.values())),
        resized={n: (before[n], after[n]) for n in before if after.get(n, before[n]) != before[n]},
        left={name: "; ".join(parts) for name, parts in left.items()},
        assumed=tuple(f"{name}: {assumed[m]}" for name, m in small.named_modules() if m in assumed),
        config_problem=config_problem,
    )
