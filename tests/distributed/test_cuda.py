"""The CUDA and NCCL paths. These run wherever there are GPUs."""

import pytest
import torch

import torchdprox as tdp
from tests.ranks import run_ranks
from tests.training import Job
from torchdprox import topology

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def on_gpu(communicator, **options):
    def make(groups, **options):
        for group in groups:
            for param in group["params"]:
                param.data = param.data.cuda()
        return tdp.DProx(groups, 0.05, **options)

    return Job(communicator, make=make, **options)


def final_weights(job):
    job.run(20).optimizer.finalize()
    return job.weights().cpu()


@pytest.mark.parametrize("size", [4, 100])
def test_the_simulator_on_a_gpu_follows_the_cpu(size):
    graph = topology.ring(size)
    actual = final_weights(on_gpu(tdp.SimulatedGossip(graph)))
    assert (actual - final_weights(Job(tdp.SimulatedGossip(graph)))).abs().max() < 1e-10


def test_a_step_does_not_synchronise():
    job = on_gpu(tdp.SimulatedGossip(topology.ring(4))).run(2)
    torch.cuda.set_sync_debug_mode("error")
    try:
        job.optimizer.step()
    finally:
        torch.cuda.set_sync_debug_mode("default")


def gpu_rank(rank, world_size, compression, options):
    gossip = tdp.DistributedGossip(topology.ring(world_size), compression=compression)
    return final_weights(on_gpu(gossip, **options))


@pytest.mark.parametrize("backend", ["gloo", "nccl"])
@pytest.mark.parametrize(
    ("compression", "options"), [(None, {"rounds": 2}), ("int8", {}), (None, {"overlap": True})]
)
def test_gpu_ranks_follow_the_simulator(backend, compression, options):
    if backend == "nccl" and torch.cuda.device_count() < 2:
        pytest.skip("needs two GPUs")
    actual = torch.cat(run_ranks(gpu_rank, 2, compression, options, backend=backend))
    simulated = Job(tdp.SimulatedGossip(topology.ring(2), compression=compression), **options)
    assert (actual - final_weights(simulated)).abs().max() < 1e-10
