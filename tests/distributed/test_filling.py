"""`fill_wait` gives fast workers more batches, and every worker the same weight."""

import itertools

import pytest
import torch
import torch.distributed as dist

import torchdprox as tdp
from tests.ranks import run_ranks
from tests.training import Job
from torchdprox.data import fill_wait


def with_a_late_rank(rank, size):
    """Rank 1 takes its first step only once rank 0 has had five batches for its second."""
    side, x = dist.new_group(), torch.zeros(3, requires_grad=True)
    optimizer = tdp.Streaming(torch.optim.SGD([x], 0.1), tdp.AllReduce(timeout=60), every=2)
    optimizer.step()
    numbers, taken = itertools.count(1.0), []
    for step in range(2):
        optimizer.zero_grad()
        taken = []
        for number in fill_wait(numbers, optimizer):
            (number * x.sum()).backward()
            taken.append(number)
            if (rank, step, len(taken)) in [(0, 1, 5), (1, 0, 1)]:
                dist.barrier(side)
        torch.testing.assert_close(x.grad, torch.full((3,), sum(taken) / len(taken)))
        optimizer.step()
    optimizer.finalize()
    with pytest.warns(UserWarning, match="one batch a step under DProx"):
        assert len([*fill_wait(numbers, Job(tdp.AllReduce(timeout=60)).optimizer)]) == 1
    return len(taken)


def test_a_worker_takes_batches_until_the_others_have_come():
    assert run_ranks(with_a_late_rank, 2)[0] >= 5


def test_simulated_speeds_give_batches_in_proportion():
    x = torch.zeros(3, 1, requires_grad=True)
    optimizer = tdp.Streaming(torch.optim.SGD([x]), tdp.SimulatedAllReduce(3))
    means = []
    for _ in range(2):
        optimizer.zero_grad()
        for number in fill_wait(itertools.count(1), optimizer, speeds=[1, 0.375, 0.25]):
            (number * x.sum()).backward()
        means.append(x.grad.flatten().tolist())
        optimizer.step()
    assert means == [[2.5, 1, 1], [2.5, 1.5, 1]]


def test_unequal_speeds_do_not_move_the_optimum():
    targets, x = torch.tensor([[0.0], [1], [2], [9]]), torch.zeros(4, 1, requires_grad=True)
    optimizer = tdp.Streaming(torch.optim.SGD([x], 0.1), tdp.SimulatedAllReduce(4), every=2)
    batches = itertools.repeat(targets)
    for _ in range(250):
        optimizer.zero_grad()
        for batch in fill_wait(batches, optimizer, speeds=[1, 1, 0.5, 0.25]):
            ((x - batch).square().sum() / 2).backward()
        optimizer.step()
    optimizer.finalize()
    assert (x - 3).abs().max() < 1e-4


@pytest.mark.parametrize(
    ("batches", "options", "message"),
    [
        ([1, 2], {}, r"Call iter\(\) on it once"),
        (iter([]), {}, "have run out"),
        (iter([1]), {"speeds": [1, 1]}, "needs a simulated communicator"),
    ],
)
def test_misuse_is_named(batches, options, message):
    with pytest.raises(ValueError, match=message):
        list(fill_wait(batches, Job().optimizer, **options))
