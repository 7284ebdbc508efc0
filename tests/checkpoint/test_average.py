"""A run continues on other workers from the averaged model."""

import pytest
import torch
from torch import nn

import torchdprox as tdp
from tests.checkpoint.test_resume import load, on_ranks, save
from tests.optim.test_state import gossip
from tests.problems import LeastSquares
from tests.ranks import run_ranks
from tests.training import Job
from torchdprox import checkpoint, topology


def exact_weights(job):
    rows = job.communicator.local_workers
    ys = [job.optimizer.iterates(param).y.reshape(rows, -1) for param in job.model.parameters()]
    return torch.cat(ys, dim=1).double()


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize("mode", ["train", "eval"])
def test_every_worker_starts_from_the_mean(mode, dtype, tmp_path):
    old = Job(gossip(topology.ring(5), "int8"), dtype=dtype).run(7)
    getattr(old.optimizer, mode)()
    save(old, tmp_path)
    with pytest.warns(UserWarning, match="5 simulated workers.*3 simulated workers"):
        new = load(Job(gossip(topology.path(3), "int4"), dtype=dtype), tmp_path)
    assert new.optimizer.training == (mode == "train")
    assert (exact_weights(new) - exact_weights(old).mean(0)).abs().max() < 1e-7

    old.optimizer.finalize()
    new.optimizer.eval()
    assert torch.allclose(new.weights(), old.weights()[:3], atol=1e-12)
    new.optimizer.train()
    assert new.run(3).weights().isfinite().all()


def move(rank, size, source, target):
    with pytest.warns(UserWarning, match="from their average"):
        job = load(on_ranks(size), source)
    save(job.run(4), target)
    return job.weights()


def test_ranks_and_the_simulator_take_over_from_each_other(tmp_path):
    """5 simulated workers, then 3 ranks, 2 ranks and 4 ranks, against the same in simulation."""
    save(Job(gossip(topology.ring(5))).run(7), tmp_path / "real0")
    save(Job(gossip(topology.ring(5))).run(7), tmp_path / "simulated0")
    for stage, size in enumerate([3, 2, 4]):
        real = run_ranks(move, size, tmp_path / f"real{stage}", tmp_path / f"real{stage + 1}")
        job = Job(gossip(topology.one_peer_exponential(size)))
        save(
            load(job, tmp_path / f"simulated{stage}", average=True).run(4),
            tmp_path / f"simulated{stage + 1}",
        )
        assert torch.allclose(torch.cat(real), job.weights(), atol=1e-12)
    alone = load(Job(), tmp_path / "real3", average=True)
    assert torch.allclose(alone.weights(), job.weights().mean(0), atol=1e-12)


def test_a_new_topology_still_reaches_the_optimum(tmp_path):
    problem = LeastSquares(8)
    old, new = (nn.ParameterList([problem.start()]) for _ in range(2))
    first = problem.tuned(old[0], topology.ring(8))
    problem.steps_to(1e-2, first)
    checkpoint.save(tmp_path, old, first)
    second = problem.tuned(new[0], topology.random_matchings(8))
    checkpoint.load(tmp_path, new, second, average=True)
    assert problem.error(new[0]) < 0.05
    assert problem.steps_to(1e-8, second) < 500


def test_statistics_are_averaged_and_ties_kept(tmp_path):
    def build(size):
        model = nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3), nn.Linear(3, 3))
        model[2].weight = model[0].weight
        workers = tdp.Replicas(model, size)
        return workers, tdp.DProx(
            workers.parameters(), 0.1, communicator=gossip(topology.ring(size))
        )

    (old, first), (new, second) = build(5), build(3)
    old(torch.randn(5, 8, 3)).square().sum().backward()
    first.step()
    expected = {key: value.double().mean(0) for key, value in old.state_dict().items()}
    checkpoint.save(tmp_path, old, first)
    checkpoint.load(tmp_path, new, second, average=True)
    for key, value in new.state_dict().items():
        assert torch.allclose(value.double(), expected[key], atol=1e-6), key
