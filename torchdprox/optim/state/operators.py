"""Says which operator holds when a loaded state has another than the optimizer was built with.

The saved one does, like a saved learning rate, since the run may have changed it on the way.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence

from torchdprox.optim.engine.parameters import Group
from torchdprox.prox import Operator, plain, resolve
from torchdprox.prox.pruner import Pruner

UNSAVED = {"unsaved": True}  # Stands for an operator that has no form as plain data.


def to_data(prox: Operator | None) -> dict[str, object] | None:
    return None if prox is None else prox.to_data() or dict(UNSAVED)


def restored(saved: object, current: Operator | None) -> Operator | None:
    """Return the saved operator, or the current one if that could not be saved."""
    return current if plain.same(saved, UNSAVED) else resolve(saved)


def warn_of_differences(saved: Sequence[Group], current: Sequence[Group]) -> None:
    for index, (then, now) in enumerate(zip(saved, current, strict=True)):
        for difference in _differences(index, then, now):
            warnings.warn(difference, stacklevel=2)


def _differences(index: int, saved: Group, current: Group) -> Iterator[str]:
    built, group = resolve(current["prox"]), f"optimizer.param_groups[{index}]"
    holds = restored(saved["prox"], built)
    if plain.same(saved["prox"], UNSAVED) and not plain.same(to_data(built), UNSAVED):
        yield (
            f"Group {index} was saved with an operator that a checkpoint cannot hold, and goes on "
            f"with {built!r}. To keep the earlier one, build the optimizer with it."
        )
    if not plain.same(to_data(holds), to_data(built)):
        yield (
            f"Group {index} goes on with the saved operator {holds!r}, and not with {built!r}. "
            f'To change it, set {group}["prox"] after loading.'
        )
    if isinstance(built, Pruner) and isinstance(holds, Pruner) and isinstance(holds.dim, str):
        then, now = _transposed(saved), _transposed(current)
        if turned := [at for at, flag in enumerate(now) if flag != then[at]]:
            yield (
                f"In the parameters {turned} of group {index}, {holds!r} goes on along the saved "
                "axis, and not the one that this optimizer was built with. A tied head that "
                "release 0.2.0 pruned this way is not 2:4. To choose its mask again, call "
                f"{group}.update(transposed={now}, shared_mask=None) after loading."
            )


def _transposed(group: Group) -> list[bool]:
    return list(group.get("transposed") or [False] * len(group["params"]))
