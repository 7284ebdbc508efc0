"""A numerical check that an operator is the prox that it claims to be."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdprox.prox import arguments
from torchdprox.prox.base import Operator
from torchdprox.prox.registry import resolve

_STEPS = (1.0, 0.1, 0.0, 7.0)
_SCALES = (1.0, 0.1, 10.0)
_TOLERANCE = 1e-6  # Leaves room for operators that keep their own arguments in float32.


def check(op: Any, shape: Sequence[int] = (4, 8), *, trials: int = 12, seed: int = 0) -> None:
    """Test an operator on random tensors, and raise AssertionError at the first fault.

    It must keep shape and dtype, leave its input alone, give the same answer twice, survive a
    checkpoint, keep workers apart, and live up to its `convex` and `elementwise` flags. No other
    point that is tried may beat its output in ½‖x − v‖² + step·value(x); without a `value` method
    this last test is skipped, with a warning. Passing is evidence, not proof.

    Args:
        op: Anything that `resolve` accepts.
        shape: The shape of one worker's tensor.
        trials: How many combinations of input, scale and step to try.
        seed: Seeds the inputs. The global random state is left alone.
    """
    op = resolve(op)
    if op is None:
        raise ValueError("check needs an operator, got None.")
    op.validate(shape)
    generator = torch.Generator().manual_seed(seed)

    def noise() -> Tensor:
        return torch.randn(tuple(shape), generator=generator, dtype=torch.float64, device="cpu")

    has_value = _has_value(op, noise())
    for trial in range(arguments.integer("trials", trials, at_least=1)):
        step, scale = _STEPS[trial % len(_STEPS)], _SCALES[trial % len(_SCALES)]
        v, other = scale * noise(), scale * noise()
        try:
            for tensor in (v, v.float(), torch.zeros_like(v)):
                _check_call(op, tensor, step)
            if has_value:
                _check_optimal(op, v, step, noise)
            if op.convex:
                _check_firmly_non_expansive(op, v, (other, v + other / 100), step)
            _check_other_forms(op, v, other, step)
        except AssertionError as fault:
            raise AssertionError(f"{op!r} at step={step}: {fault}") from None


def _require(holds: bool | Tensor, fault: str) -> None:
    if not holds:
        raise AssertionError(fault)


def _close(a: Tensor, b: Tensor) -> bool:
    return torch.allclose(a, b, rtol=_TOLERANCE, atol=_TOLERANCE)


def _has_value(op: Operator, x: Tensor) -> bool:
    try:
        op.value(x)
    except NotImplementedError:
        warnings.warn(f"{op!r} has no value(x), so its optimality is not checked.", stacklevel=3)
        return False
    return True


def _check_call(op: Operator, v: Tensor, step: float) -> None:
    given = v.clone()
    x = op(given, step)
    _require(isinstance(x, Tensor) and x.shape == v.shape, "it must return a tensor of v's shape.")
    _require(x.dtype == v.dtype, f"it turns {v.dtype} into {x.dtype}.")
    _require(torch.equal(given, v), "it modifies its input; work on v.clone().")
    _require(x.isfinite().all(), "its output is not finite; look for 0/0 where v or step is zero.")
    _require(torch.equal(x.clone(), op(given, step)), "the same input gave two different outputs.")


def _check_optimal(op: Operator, v: Tensor, step: float, noise: Callable[[], Tensor]) -> None:
    def objective(point: Tensor) -> float:
        value = float(op.value(point))
        return (
            math.inf if value == math.inf else float((point - v).square().sum()) / 2 + step * value
        )

    x = op(v, step)
    least = objective(x)
    _require(math.isfinite(least), "value() is not finite at its output, which must be feasible.")
    for rival in _rivals(op, v, x, step, noise):
        # With a convex g, the objective grows at least quadratically away from its minimiser.
        growth = float((rival - x).square().sum()) / 2 if op.convex else 0
        cost = objective(rival)
        slack = _TOLERANCE * (abs(least) + abs(cost)) + _TOLERANCE**2
        _require(
            cost >= least - slack,
            f"its output does not minimise ½‖x − v‖² + step·value(x): it scores {least:.8g}, and "
            f"another point {cost:.8g}.",
        )
        _require(
            cost >= least + growth - slack,
            "its output does not minimise ½‖x − v‖² + step·value(x), or value is not convex and "
            "the operator needs convex = False.",
        )


def _rivals(
    op: Operator, v: Tensor, x: Tensor, step: float, noise: Callable[[], Tensor]
) -> Iterator[Tensor]:
    yield torch.zeros_like(v)
    for distance in (1, 0.1, 0.01):
        yield x.lerp(v, distance)
        for signed in (distance, -distance):
            yield x * (1 + signed)
            yield op(v, step * (1 + signed))
            yield op(v + signed * noise(), step)  # Feasible, unlike most random points.
            yield x + signed * noise() * (noise() > 1)


def _check_firmly_non_expansive(
    op: Operator, v: Tensor, others: Sequence[Tensor], step: float
) -> None:
    for other in others:
        before, after = v - other, op(v, step) - op(other, step)
        _require(
            (after * (after - before)).sum() <= _TOLERANCE * before.square().sum(),
            "it is not firmly non-expansive, as the prox of a convex function is. If the function "
            "is not convex, set convex = False.",
        )


def _check_other_forms(op: Operator, v: Tensor, other: Tensor, step: float) -> None:
    workers = torch.stack([v, other])
    expected = torch.stack([op(v, step), op(other, step)])
    _require(_close(op.stacked(workers, step), expected), "stacked() differs from a loop.")
    out = torch.full_like(workers, math.nan)
    op.residual(workers, step, out)
    _require(_close(out, workers - expected), "residual() differs from v − prox(v).")
    if op.elementwise:
        pieces = [op(piece, step) for piece in workers.flatten().flip(0).tensor_split(3)]
        _require(
            _close(torch.cat(pieces).flip(0), expected.flatten()),
            "it claims to be elementwise, but slices of a tensor give other results.",
        )
    restored = resolve(op.to_data())
    if restored is not None:
        _require(_close(restored(v, step), expected[0]), "to_data() restores another operator.")
