"""Parameters that no worker uses, that some use, and that are used now and then."""

import copy

import pytest
import torch
from torch import optim

import torchdprox as tdp
from tests.ranks import run_ranks
from tests.training import BOTH, NoNetwork, dprox, streaming, wrapped
from torchdprox import prox, topology

START = torch.linspace(-1, 2, 12).view(3, 4)


def start(communicator, dtype=torch.float32):
    simulated = communicator is not None and communicator.rank is None
    axis = (communicator.size,) if simulated else ()
    return START.repeat(*axis, 1, 1).to(dtype).requires_grad_()


def check_left_alone(make, communicator, operator, dtype=torch.float32):
    used, unused = params = [start(communicator, dtype) for _ in range(2)]
    group = {"params": params, "weight_decay": 0.1}
    optimizer = make([group], communicator=communicator, prox=operator)
    with torch.no_grad():
        unused *= 3  # As when weights are loaded after the optimizer was built.
    before = unused.clone()
    for step in range(14):
        used.grad = torch.randn_like(used)
        optimizer.step()
        if step == 8:
            optimizer.load_state_dict(optimizer.state_dict())
        assert torch.equal(unused, before)
    with optimizer.evaluating():
        assert torch.equal(unused, before)
    optimizer.finalize()
    assert torch.equal(unused, before)
    assert not torch.equal(used, start(communicator, dtype))


@BOTH
@pytest.mark.parametrize(
    ("communicator", "operator", "dtype"),
    [
        (lambda: None, prox.L1(0.5), torch.float32),
        (lambda: tdp.SimulatedGossip(topology.ring(3)), prox.Sparsity(0.5, 10), torch.float32),
        (lambda: tdp.SimulatedGossip(topology.ring(3)), prox.TopK(2), torch.bfloat16),
        (lambda: tdp.SimulatedAllReduce(3, compression="int4"), prox.Box(0, 1), torch.float32),
    ],
)
@pytest.mark.slow(sample=5)
def test_what_no_worker_uses_stays_as_it_is(make, communicator, operator, dtype):
    check_left_alone(make, communicator(), operator, dtype)


def plain(params, **options):
    return wrapped(params, 0.1, inner=optim.SGD, **options)


def three_ranks(rank, size):
    check_left_alone(dprox, tdp.AllReduce(), prox.Sparsity(0.5, 10))
    for make in (wrapped, streaming):
        gossip = tdp.DistributedGossip(topology.path(3), compression="int4")
        check_left_alone(make, gossip, prox.L1(0.5))

    # Only the rank at one end of the path uses these, and the second only from step 10.
    results = []
    for make, options in (
        (dprox, {"overlap": True, "momentum": 0.5, "lr": 0.1}),
        (plain, {"every": 1}),
    ):
        gossip = tdp.DistributedGossip(topology.path(3))
        common, own, late, unused = params = [start(gossip) for _ in range(4)]
        group = {"params": params, "weight_decay": 1.0}
        optimizer = make([group], communicator=gossip, prox=prox.L1(0.5), **options)
        for step in range(90):
            optimizer.zero_grad()
            used = [common] if rank else [common, own, late][: 2 + (step >= 10)]
            sum(1.5 * (param - 4).square().sum() for param in used).backward()
            assert step > 10 or torch.equal(late, START)
            optimizer.step()
        optimizer.finalize()
        assert torch.equal(unused, START)
        results += [own.detach(), late.detach()]

    # With no gradient at all, steps still bring unlike weights together.
    x = torch.zeros(2, requires_grad=True)
    optimizer = plain([x], communicator=tdp.AllReduce(), every=1)
    x.data += rank
    optimizer.step()
    assert x.tolist() == pytest.approx([1, 1])
    return torch.stack(results)


@pytest.mark.slow
def test_ranks_leave_alone_what_none_uses_and_train_what_one_does():
    for result in run_ranks(three_ranks, 3, timeout=200):  # (x − 4) + x + 0.5 = 0
        torch.testing.assert_close(result, torch.full_like(result, 1.75), rtol=0, atol=5e-3)


@pytest.mark.parametrize("make", [dprox, plain])
def test_once_used_a_missing_gradient_counts_as_zero(make):
    def run(absent):
        gossip = tdp.SimulatedGossip(topology.ring(3))
        x = start(gossip)
        group = {"params": [x], "weight_decay": 0.1}
        optimizer = make([group], communicator=gossip, prox=prox.L1(0.1))
        for step in range(12):
            x.grad = absent(x) if step % 3 else x.detach() - torch.arange(3).view(3, 1, 1)
            optimizer.step()
            if step == 3:
                optimizer.load_state_dict(optimizer.state_dict())
        return x

    assert torch.equal(run(lambda x: None), run(torch.zeros_like))


@pytest.mark.filterwarnings("ignore:.*from their average")
def test_copies_and_other_workers_know_what_is_unused(tmp_path):
    def build(workers):
        model = tdp.Replicas(torch.nn.Linear(2, 2), workers)
        gossip = tdp.SimulatedAllReduce(workers)
        return model, tdp.DProx(model.parameters(), 0.1, weight_decay=1, communicator=gossip)

    model, optimizer = build(3)
    model.weight.grad = torch.ones_like(model.weight)
    optimizer.step()
    optimizer.zero_grad()
    tdp.checkpoint.save(tmp_path, model, optimizer)
    tdp.checkpoint.load(tmp_path, *(fewer := build(2)))
    for other, its_optimizer in (fewer, copy.deepcopy((model, optimizer))):
        its_optimizer.step()
        assert torch.equal(other.bias[0], model.bias[0])
        assert not torch.allclose(other.weight[0], model.weight[0])


@pytest.mark.parametrize("make", [dprox, plain])
def test_off_the_host_it_reads_nothing_back(make, monkeypatch):
    """Meta tensors take the accelerator's path, and raise if their values are read."""
    monkeypatch.setattr("torchdprox.optim.base.synchronise", lambda *_: {})
    used, unused = (torch.ones(4, device="meta", requires_grad=True) for _ in range(2))
    optimizer = make([used, unused], communicator=NoNetwork())
    used.grad = torch.ones_like(used)
    for _ in range(9):
        optimizer.step()
    assert optimizer.steps == 9
