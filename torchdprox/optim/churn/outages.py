"""Simulated workers that a changing topology cuts off while they have no gradient.

The corrections sum to zero over the workers that gossip. Such a worker would keep applying its
own, and run away, while the sum of the others' would bias them. So it counts as absent.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor

from torchdprox.gossip.communicator import name_workers
from torchdprox.optim.churn.rows import Rows
from torchdprox.optim.engine.parameters import listed
from torchdprox.optim.engine.stepper import Stepper

# Random graphs often leave a worker out for a step or two, which does no harm.
_SHORTEST_ABSENCE = 8
_KEPT_ROUNDS = 3


def step(stepper: Stepper, absent: list[int], action: Callable[[], None]) -> None:
    """Take a step without the `absent` workers, and keep that list up to date."""
    run, topology = stepper.context.run, stepper.context.communicator.topology
    rounds = run.plan.polynomial.rounds
    ahead = rounds * max(2, -(-_SHORTEST_ABSENCE // stepper.rule.every))
    # The next few rounds are kept until they are needed, so looking at them is nearly free.
    near = ahead if topology.period else min(ahead, _KEPT_ROUNDS)
    everyone, params = range(topology.size), listed(stepper.context.groups)

    def cut_off(first: int, count: int, among: Iterable[int]) -> list[int]:
        return stepper.context.communicator.cut_off(run.round + first, count, among)

    away = _idle(params, cut_off(0, rounds, absent))
    leaving = cut_off(near, ahead - near, _idle(params, cut_off(0, near, everyone)))
    if not (absent or leaving):
        return action()
    stayed = [worker for worker in everyone if worker not in absent]
    remaining = [worker for worker in stayed if worker not in leaving]
    if _idle(params, remaining) != remaining:  # Or else the steps are mere gossip.
        away = sorted({*away, *leaving})
    present = [worker for worker in stayed if worker not in away]
    with ExitStack() as stack:
        Rows(stepper, present).centre()
        if back := [worker for worker in absent if worker not in away]:
            stack.enter_context(_returning(stepper, back, present))
        stack.enter_context(Rows(stepper, away).frozen())
        absent[:] = away
        action()
    Rows(stepper, present + back).centre()


def leave_out(stepper: Stepper, absent: Sequence[int]) -> None:
    """Before `finalize()`, give the absent workers the others' mean, which they then keep."""
    flags = [worker in absent for worker in range(stepper.context.communicator.size)]
    warnings.warn(
        f"finalize() left out {name_workers(flags, None)}, which has had no links and no "
        "gradient. The result is the mean of the others.",
        RuntimeWarning,
        stacklevel=2,
    )
    Rows(stepper, absent).follow([worker for worker, out in enumerate(flags) if not out])


@contextmanager
def _returning(stepper: Stepper, back: list[int], present: list[int]) -> Iterator[None]:
    """Around the step in which workers return.

    Their gradient is of their old weights, so they step as the others do on average. The group
    has not changed, so they then take their own corrections up again, which spares it a jolt.
    """
    rows = Rows(stepper, back)
    corrections = [(tensor, tensor[back]) for tensor in rows.balanced()]
    rows.follow(present)
    gradients = [(p, p.grad) for p in listed(stepper.context.groups) if p.grad is not None]
    try:
        for param, gradient in gradients:
            param.grad = gradient.to_dense().clone()
            param.grad[back] = param.grad[present].mean(0)
        yield
    finally:
        for param, gradient in gradients:
            param.grad = gradient
        for tensor, own in corrections:
            tensor[back] += own
            tensor[present] -= own.sum(0) / len(present)


def _idle(params: Sequence[Tensor], workers: list[int]) -> list[int]:
    """Return those whose gradient is zero throughout, or not finite and hence left out."""
    if not workers:
        return []
    totals = torch.zeros(len(workers), device="cpu")
    for gradient in (param.grad for param in params if param.grad is not None):
        totals += gradient.to_dense()[workers].reshape(len(workers), -1).norm(1, dim=1).cpu()
        if all(0 < total < torch.inf for total in totals.tolist()):
            return []
    pairs = zip(workers, totals.tolist(), strict=True)
    return [worker for worker, total in pairs if not 0 < total < torch.inf]
