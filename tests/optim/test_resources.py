"""Memory, launches and the compiled kernel. Speed itself is measured in benchmarks/."""

import gc
import os
import subprocess
import sys
import warnings

import pytest
import torch
from torch.profiler import profile

import torchdprox as tdp
from tests.training import Job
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


@pytest.mark.parametrize("workers", [0, 4])
def test_off_the_host_a_step_reads_nothing_back_and_launches_little(workers):
    """Meta tensors take the accelerator's path, and raise if their values are read."""

    def launches(tensors):
        params = with_gradients([(4, 48)] * tensors, device="meta")
        gossip = tdp.SimulatedGossip(topology.ring(workers)) if workers else None
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("torchdprox.optim.dprox.synchronise", lambda *_: {})
            optimizer = tdp.DProx(params, 0.1, prox=prox.L1(0.1), communicator=gossip)
        optimizer.step()
        with profile() as profiler:
            optimizer.step()
        (step,) = (event for event in profiler.events() if event.name.startswith("Optimizer.step"))
        return sum(event.name != "aten::view" for event in step.cpu_children)

    assert launches(200) == launches(2) < 50


@pytest.mark.parametrize("workers", [0, 3])
def test_the_compiled_kernel_matches_and_is_built_once(workers):
    def job(**options):
        gossip = tdp.SimulatedGossip(topology.path(workers)) if workers else None
        return Job(gossip, **options).run(2)

    with warnings.catch_warnings():
        warnings.filterwarnings("error", "DProx could not compile")
        jobs = job(compile=True), job()
        with torch.compiler.set_stance("fail_on_recompile"):
            for lr in (0.04, 0.0, 0.06, 0.01):
                for each in jobs:
                    each.optimizer.param_groups[1]["lr"] = lr
                    each.run(2)
    torch.testing.assert_close(jobs[0].weights(), jobs[1].weights(), rtol=0, atol=1e-12)


def test_without_a_compiler_it_warns_and_continues(tmp_path):
    script = (
        "import torch; from tests.training import Job;"
        "assert torch.equal(Job(compile=True).run(3).weights(), Job().run(3).weights())"
    )
    environment = os.environ | {"CXX": "no-such-compiler", "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    result = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True, timeout=200
    )
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("DProx could not compile") == 1
