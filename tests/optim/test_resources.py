"""Memory and launches. Speed itself is measured in benchmarks/."""

import gc
import sys
from functools import partial

import pytest
import torch
from torch.profiler import profile

import torchdprox as tdp
from tests.training import dprox, streaming, wrapped
from torchdprox import prox, topology


def with_gradients(shapes, device="cpu"):
    params = [torch.ones(shape, device=device, requires_grad=True) for shape in shapes]
    for param in params:
        param.grad = torch.randn_like(param)
    return params


@pytest.mark.parametrize("operator", [prox.L1(0.1), prox.GroupLasso(0.1)], ids=repr)
@pytest.mark.parametrize(
    ("workers", "compression", "rounds"),
    [(0, None, 1), (3, None, 1), (100, None, 2), (3, "int4", 1)],
)
def test_three_buffers_and_no_large_allocation(workers, compression, rounds, operator):
    axis = (workers,) * bool(workers)
    params = with_gradients([(*axis, 100, 400), (*axis, 10, 400), (*axis, 10, 400)])
    gossip = workers and tdp.SimulatedGossip(topology.ring(workers), compression=compression)
    optimizer = tdp.DProx(params, 0.1, prox=operator, communicator=gossip or None, rounds=rounds)
    optimizer.step()
    with profile(profile_memory=True) as profiler:
        optimizer.step()
    assert max(event.cpu_memory_usage for event in profiler.events()) < params[1].nbytes / 4
    assert len(optimizer.state[params[0]].keys() - {"public"}) <= 3


@pytest.mark.slow
def test_nothing_accumulates_over_many_steps():
    (param,) = with_gradients([(4, 3)])
    gossip = tdp.SimulatedGossip(topology.random_matchings(4))
    optimizer = tdp.DProx([param], 0.1, weight_decay=1, prox=prox.L1(0.1), communicator=gossip)

    def live_objects(steps):
        for _ in range(steps):
            optimizer.step()
        gc.collect()
        return len(gc.get_objects()), sys.getallocatedblocks()

    early, late = live_objects(500), live_objects(10_000)
    assert all(after - before < 500 for before, after in zip(early, late, strict=True))


@pytest.mark.parametrize("momentum", [0.3, 0.9])
@pytest.mark.slow
def test_no_subnormal_numbers_appear(momentum):
    (param,) = with_gradients([(3, 50)])
    param.grad.zero_()
    with torch.no_grad():
        gossip = tdp.SimulatedGossip(topology.path(3))
        optimizer = tdp.DProx([param], 0.1, momentum, prox=prox.L1(1.0), communicator=gossip)
        param.normal_()
    for _ in range(1800):
        optimizer.step()
        values = torch.cat([param.detach(), *optimizer.state[param].values()]).abs()
        assert not ((values > 0) & (values < torch.finfo().tiny)).any()
    assert not param.any()


OFF_THE_HOST = {
    "DProx": partial(dprox, prox=prox.L1(0.1)),
    "Decentralized": partial(wrapped, inner=torch.optim.SGD, outer_momentum=0.5),
    "Streaming": partial(streaming, inner=torch.optim.SGD),
}


def on_meta(name, workers, tensors):
    """Meta tensors take the accelerator's path, and raise if their values are read."""
    params = with_gradients([(4, 48)] * tensors, device="meta")
    gossip = tdp.SimulatedGossip(topology.ring(workers)) if workers else None
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchdprox.optim.base.synchronise", lambda *_: {})
        return OFF_THE_HOST[name](params, communicator=gossip)


@pytest.mark.parametrize("workers", [0, 4])
@pytest.mark.parametrize("name", OFF_THE_HOST)
def test_off_the_host_a_step_reads_nothing_back(name, workers):
    optimizer = on_meta(name, workers, 3)
    for _ in range(17):
        optimizer.step()
    assert optimizer.steps == 17


@pytest.mark.parametrize("workers", [0, 4])
def test_off_the_host_a_step_launches_little(workers):
    def launches(tensors):
        optimizer = on_meta("DProx", workers, tensors)
        optimizer.step()
        with profile() as profiler:
            optimizer.step()
        (step,) = (event for event in profiler.events() if event.name.startswith("Optimizer.step"))
        return sum(event.name != "aten::view" for event in step.cpu_children)

    assert launches(200) == launches(2) < 60


@pytest.mark.parametrize("compile", [None, False])
def test_a_step_between_exchanges_allocates_nothing_large(compile):
    params = with_gradients([(3, 100, 400), (3, 10, 400), (3, 10, 400)])
    inner, gossip = torch.optim.AdamW(params, fused=True), tdp.SimulatedGossip(topology.ring(3))
    optimizer = tdp.Decentralized(inner, gossip, prox=prox.L1(0.1), every=3, compile=compile)
    for _ in range(3):
        optimizer.step()
    with profile(profile_memory=True) as profiler:
        optimizer.step()
    assert max(event.cpu_memory_usage for event in profiler.events()) < params[1].nbytes / 4
