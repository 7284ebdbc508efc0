"""Checkpoints of every released format still open, and continue as they did then.

Never rewrite a fixture. For a new format, add one: python -m tests.checkpoint.test_fixtures
"""

from pathlib import Path

import pytest
import torch

from tests.checkpoint.test_resume import load, on_ranks, save
from tests.optim.test_state import gossip, paper, tuned
from tests.ranks import run_ranks
from tests.training import Job, same_data, streaming, wrapped
from torchdprox import AllReduce, DistributedGossip, SimulatedAllReduce, Streaming, topology
from torchdprox.checkpoint.files import FORMAT_VERSION
from torchdprox.prox import Sparsity

FIXTURES = Path(__file__).parent / "fixtures"
JOBS = {
    1: {
        "adaptive": lambda: Job(gossip(topology.ring(4)), width=2, make=tuned),
        "paper": lambda: Job(gossip(topology.random_matchings(4)), width=2, make=paper),
        "bfloat16": lambda: Job(width=2, dtype=torch.bfloat16),
        "ranks": lambda: on_ranks(2, compression="int8"),
    },
    2: {
        "adamw": lambda: Job(
            gossip(topology.ring(3), "int4"), width=2, make=wrapped, every=5, outer_momentum=0.5
        ),
        "all-reduce": lambda: Job(SimulatedAllReduce(2, compression="int8"), width=2, make=wrapped),
        "sparsity": lambda: Job(gossip(topology.ring(3)), width=2, prox=Sparsity(0.4, 30)),
        "ranks": lambda: Job(
            DistributedGossip(topology.ring(2)), width=2, make=wrapped, prox=Sparsity(0.4, 30)
        ),
    },
    3: {
        "streaming": lambda: Job(
            gossip(topology.ring(3), "int2"), width=2, make=streaming, every=3, delay=2
        ),
        "sparsity": lambda: Job(gossip(topology.ring(3)), width=2, prox=Sparsity(0.4, 30)),
        "attached": lambda: with_a_scheduler(Job(width=2)),
        "ranks": lambda: Job(
            AllReduce(compression="int4"), width=2, make=streaming, prox=Sparsity(0.4, 30)
        ),
    },
    4: {
        "streaming": lambda: Job(
            gossip(topology.ring(3), "int2"),
            width=2,
            make=streaming,
            every=3,
            delay=2,
            weight=[3, 1, 2],
        ),
        "ranks": lambda: Job(
            AllReduce(compression="int4"), width=2, make=streaming, prox=Sparsity(0.4, 30)
        ),
    },
}


def with_a_scheduler(job):
    job.scheduler = torch.optim.lr_scheduler.StepLR(job.optimizer, 13, 0.5)
    job.optimizer.register_step_post_hook(lambda *_: job.scheduler.step())
    job.optimizer.attach(job.model, job.scheduler)
    return job


def go_on(job, rank):
    """Five steps whose gradients do not depend on torch's random numbers."""
    job.optimizer.train()
    for _ in range(5):
        for param in job.model.parameters():
            param.grad = param.detach() - torch.arange(param.numel()).view(param.shape) % 3 + rank
        job.optimizer.step()
    job.optimizer.eval()
    return job.weights()


def check(rank, size, name, version, folder):
    job = load(JOBS[version][name](), folder)
    assert job.steps == 23
    expected = torch.load(folder / f"expected{rank}.pt")
    assert torch.equal(job.weights(), expected["loaded"])
    if version == 3 and isinstance(job.optimizer, Streaming):
        return check_under_a_later_rule(job, rank, folder, expected)
    # `flatten` magnifies rounding, which differs between processors.
    tolerance = {"rtol": 0, "atol": 1e-3} if isinstance(job.optimizer, Streaming) else {}
    torch.testing.assert_close(go_on(job, rank), expected["continued"], **tolerance)


def check_under_a_later_rule(job, rank, folder, expected):
    """All state is as it was saved, and the run goes on in the same direction."""
    saved = torch.load(next(folder.glob(f"checkpoint-*/rank{rank}.pt")))["optimizer"]
    assert same_data(job.optimizer.state_dict()["state"], saved["state"])
    assert any(memory["flight"] for memory in job.optimizer._memory["fragments"])
    now, then = (x - expected["loaded"] for x in (go_on(job, rank), expected["continued"]))
    assert torch.cosine_similarity(now.flatten(), then.flatten(), 0) > 0.5
    assert 0.5 < now.norm() / then.norm() < 1.5


def write(rank, size, name, version, folder):
    job = JOBS[version][name]().run(23)
    if name == "ranks":
        job.optimizer.eval()
    save(job, folder)
    expected = {"loaded": job.weights(), "continued": go_on(job, rank)}
    torch.save(expected, folder / f"expected{rank}.pt")


def run(function, name, version):
    folder = FIXTURES / f"format-{version}" / name
    arguments = name, version, folder
    return run_ranks(function, 2, *arguments) if name == "ranks" else function(0, 1, *arguments)


@pytest.mark.parametrize(("version", "name"), [(v, name) for v in JOBS for name in JOBS[v]])
def test_a_released_checkpoint_opens(version, name):
    run(check, name, version)


def test_an_optimizer_that_the_first_release_pickled_goes_on():
    saved = torch.load(FIXTURES / "format-1" / "pickled.pt", weights_only=False)
    (param,) = saved["optimizer"].param_groups[0]["params"]
    param.grad = torch.ones_like(param)
    saved["optimizer"].step()
    saved["optimizer"].finalize()
    torch.testing.assert_close(param.detach(), saved["continued"])


if __name__ == "__main__":
    (FIXTURES / f"format-{FORMAT_VERSION}").mkdir(parents=True)
    for name in JOBS[FORMAT_VERSION]:
        run(write, name, FORMAT_VERSION)
