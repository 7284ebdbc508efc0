"""Finds out whether an optimizer undoes what others do to its weights, by trying a small twin.

One that steps from its own copy of the weights draws them back to it, and so undoes gossip and the
prox. A copy that only sets the step size, or that follows the weights as Lookahead's does, is fine.
"""

from __future__ import annotations

import itertools
import warnings
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, nn

from torchdprox._device import untracked
from torchdprox._shards import local
from torchdprox.optim.engine import contents
from torchdprox.optim.engine.parameters import listed

_SIDE = 4  # The twin's tensors are cut to this along each axis.
_LARGEST_UNCUT = 1 << 18
_SPANS, _STEPS = 3, 4  # What is left of a move is measured after each span of so many steps.
_GONE = 0.05
_FAINT = 1e-6  # Not zero, by which an optimizer may divide.


def undoes_moves(inner: Any, *, simulated: bool) -> bool:
    """Return False also if no twin can be built or stepped."""
    held = list(contents.walk(inner))
    known = (contents.package_of(type(each)) == "torch" for each in contents.nested(inner))
    # A twin would share the model, and might change it.
    if all(known) or any(isinstance(value, nn.Module) for value in held):
        return False
    small = sum(param.numel() for param in listed(inner.param_groups)) <= _LARGEST_UNCUT
    # Some optimizers need what their constructor made, or tensors of the true size.
    for side, fresh in itertools.product([_SIDE, None] if small else [_SIDE], [True, False]):
        with (
            untracked(),
            torch.random.fork_rng(devices=[]),
            torch.compiler.set_stance("force_eager"),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore")
            try:
                return _draws_back(_twin(inner, held, side, simulated=simulated, fresh=fresh))
            except Exception:  # Somebody else's code, on input that it was not built for.
                continue
    return False


def _twin(inner: Any, held: list[Any], side: int | None, *, simulated: bool, fresh: bool) -> Any:
    shapes = {local(param).shape for param in listed(inner.param_groups)}

    def cut(tensor: Tensor) -> Tensor:
        values = local(tensor)
        if values.shape in shapes:
            values = values[0] if simulated else values
            values = values[(slice(side),) * values.ndim]
        elif values.numel() > _LARGEST_UNCUT:
            values = values.new_empty(0)
        return values.detach().clone().requires_grad_(tensor.requires_grad)

    twin = contents.duplicate(inner, cut, set(map(id, held)))
    for optimizer in contents.nested(twin):
        vars(optimizer).pop("step", None)  # A scheduler's, which steps the original.
        for name, hooks in vars(optimizer).items():
            if name.endswith("_hooks") and isinstance(hooks, dict):
                hooks.clear()
        if fresh:
            optimizer.state.clear()
        for group in optimizer.param_groups:
            if "weight_decay" in group:
                group["weight_decay"] = 0.0
            if group.get("lr") is not None and not group["lr"]:  # At the start of a warm-up.
                group["lr"] = group["lr"] + 1e-3
    if callable(getattr(twin, "train", None)):
        twin.train()
    return twin


def _draws_back(twin: Any) -> bool:
    """Move the weights after the first step, and see how much of that later steps leave.

    Only entries without a gradient are moved, since the size of a step may depend on the weights.
    Decay shrinks the move too, but no more than it does a move made before the first step.
    """
    own = set(map(id, contents.walk(twin)))
    still, early, late = (contents.duplicate(twin, _clone, own) for _ in range(3))
    _step(still, 1.0)
    moves = [_move_for(param) for param in _trained(still)]
    _shift(early, moves)
    _step(early, 1.0)
    _step(late, 1.0)
    _shift(late, moves)
    history = defaultdict(list)
    for _ in range(_SPANS):
        for _, optimizer in itertools.product(range(_STEPS), (still, early, late)):
            _step(optimizer, _FAINT)
        usual = _left_of(moves, early, still)
        for (index, dtype), left in _left_of(moves, late, still).items():
            if left < _GONE:
                return True
            history[index, dtype].append(max(left, left / max(usual[index, dtype], _GONE)))
    return any(_keeps_falling(shares, dtype) for (_, dtype), shares in history.items())


def _keeps_falling(shares: list[float], dtype: torch.dtype) -> bool:
    margin = max(1e-4, torch.finfo(dtype).eps)
    return all(now < (1 - margin) * before for before, now in itertools.pairwise([1.0, *shares]))


def _left_of(moves: list[Tensor], moved: Any, still: Any) -> dict[tuple[int, torch.dtype], float]:
    """Return the share that is left, for each group and dtype."""
    indices = [i for i, g in enumerate(still.param_groups) for p in g["params"] if p.requires_grad]
    squares: dict[tuple[int, torch.dtype], Tensor] = defaultdict(
        lambda: torch.zeros(2, device="cpu")
    )
    for index, move, x, y in zip(indices, moves, _trained(moved), _trained(still), strict=True):
        pair = torch.stack([(x - y).float() * (move != 0), move.float()]).reshape(2, move.numel())
        squares[index, x.dtype] += pair.square().sum(1).cpu()
    return {key: float(left / whole) ** 0.5 for key, (left, whole) in squares.items() if whole}


def _step(optimizer: Any, size: float) -> None:
    torch.default_generator.manual_seed(0)
    for param in _trained(optimizer):
        param.grad = (size * torch.randn(param.shape, device="cpu") * ~_moved(param)).to(param)
    optimizer.step()


def _move_for(param: Tensor) -> Tensor:
    size = float(param.float().square().mean().sqrt().nan_to_num()) or 1.0
    return (torch.randn(param.shape, device="cpu").sign() * _moved(param) * size / 2).to(param)


def _moved(param: Tensor) -> Tensor:
    return torch.arange(param.numel(), device="cpu").view(param.shape) % 3 == 0


def _shift(optimizer: Any, moves: list[Tensor]) -> None:
    for param, move in zip(_trained(optimizer), moves, strict=True):
        param.add_(move)


def _trained(optimizer: Any) -> list[Tensor]:
    return [param for param in listed(optimizer.param_groups) if param.requires_grad]


def _clone(tensor: Tensor) -> Tensor:
    return tensor.detach().clone().requires_grad_(tensor.requires_grad)
