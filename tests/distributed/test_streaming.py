"""`Streaming` on real ranks: the simulator's results, real overlap, resuming and failures."""

import copy
import os
import threading
import time
import warnings
from functools import partial

import pytest
import torch
import torch.distributed as dist

import torchdprox as tdp
from tests.ranks import run_ranks
from tests.training import Job, same_data, streaming, wrapped
from torchdprox import prox, topology

CASES = {
    "all-reduce": (None, None, {"every": 3}),
    "all-reduce, at once": (None, "int4", {"every": 1, "delay": 0}),
    "ring": (topology.ring, "int2", {"every": 4, "delay": 3}),
    "path, sparse": (topology.path, "int2", {"prox": prox.Sparsity(0.5, 10)}),
    "directed and changing": (topology.one_peer_exponential, "int8", {"every": 3, "delay": 2}),
    "never repeating": (topology.random_matchings, "int2", {}),
    "weighted": (None, "int2", {"weight": [5, 1, 0.3, 2]}),
}


def network(name, size, *, real):
    family, compression, _ = CASES[name]
    if family is None:
        kind = partial(tdp.AllReduce, timeout=60) if real else partial(tdp.SimulatedAllReduce, size)
        return kind(compression=compression)
    kind = partial(tdp.DistributedGossip, timeout=60) if real else tdp.SimulatedGossip
    return kind(family(size), compression=compression)


def job_of(name, size, *, real):
    options = CASES[name][2]
    if "weight" in options and real:
        options = options | {"weight": options["weight"][dist.get_rank()]}
    return Job(network(name, size, real=real), make=streaming, **options)


def broken_and_resumed(rank, size, folder):
    results = {}
    for name in CASES:
        job = job_of(name, size, real=True).run(5)
        with job.optimizer.evaluating():
            pass
        tdp.checkpoint.save(folder / name, job.model, job.optimizer)
        job.optimizer.finalize()
        job.optimizer.train()
        job.run(6).optimizer.finalize()
        resumed = job_of(name, size, real=True).run(2)
        tdp.checkpoint.load(folder / name, resumed.model, resumed.optimizer)
        resumed.steps = 5
        resumed.run(6).optimizer.finalize()
        assert same_data(resumed.optimizer.state_dict(), job.optimizer.state_dict()), name
        results[name] = job.weights(), job.communicator.bytes_sent
    return results


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return run_ranks(broken_and_resumed, 4, tmp_path_factory.mktemp("saved"), timeout=200)


@pytest.mark.parametrize("name", CASES)
def test_ranks_follow_the_simulator_and_resume_with_fragments_in_flight(ranks, name):
    job = job_of(name, 4, real=False).run(11)
    job.optimizer.finalize()
    weights, sent = zip(*(rank[name] for rank in ranks), strict=True)
    torch.testing.assert_close(torch.cat(weights), job.weights(), rtol=0, atol=1e-10)
    assert all(torch.equal(own, weights[0]) for own in weights)
    assert sum(sent) == job.communicator.bytes_sent


def attached_on_one_rank(rank, size):
    table = torch.nn.Embedding(4, 4)
    optimizer = tdp.Streaming(torch.optim.Adam(table.parameters()), tdp.AllReduce(timeout=60))
    if rank:
        optimizer.attach(table)
    table.weight.sum().backward()
    with pytest.raises(ValueError, match=r"flatten=False.* on worker 1.*Attach the model on every"):
        optimizer.step()


def test_ranks_whose_outer_steps_would_differ_are_refused():
    run_ranks(attached_on_one_rank, 2)


class Watched(tdp.DistributedGossip):
    """Notes with whom it swaps, and tells of each swap that has completed."""

    def __init__(self, graph):
        super().__init__(graph, timeout=60)
        self.peers, self.completed = set(), threading.Semaphore(0)

    def swap(self, sends, receives, round):
        self.peers |= {peer for peer, _ in [*sends, *receives]}
        arrive = super().swap(sends, receives, round)
        return lambda: (arrive(), self.completed.release())


def overlapping(rank, size):
    job = Job(gossip := Watched(topology.path(size)), make=streaming)
    job.run(2)
    for _ in range(2 * job.optimizer.rounds):  # Both phases, with no call of the optimizer.
        assert gossip.completed.acquire(timeout=60)
    if rank == 0:
        job.run(1)  # It returns although the others have not sent their part.
    dist.barrier()
    job.run(rank > 0)
    assert gossip.peers == {rank - 1, rank + 1} & set(range(size))

    # Another optimizer, and the user's own calls, take turns with the fragments.
    other, alone = Job(gossip, make=wrapped), Job(tdp.AllReduce(timeout=60), make=streaming)
    for _ in range(4):
        job.run(1)
        other.run(1)
        assert gossip.gather(rank) == list(range(size))
    assert torch.equal(job.weights(), alone.run(7).weights())

    with pytest.raises(ValueError, match=r"ranks differ in\s+outer_lr"):
        Job(gossip, make=streaming, outer_lr=1 + rank)
    first, second = (
        Job(tdp.DistributedGossip(topology.complete(size)), make=streaming) for _ in "12"
    )
    with pytest.raises(tdp.GossipError, match="out of step"):
        (first if rank else second).run(3)


def test_fragments_travel_between_steps_and_over_the_graphs_links():
    run_ranks(overlapping, 3)


def losing_a_peer(rank, size, delay):
    gossip = tdp.AllReduce(timeout=30, compression="int2")
    job = Job(gossip, make=streaming, every=3, delay=delay, dtype=torch.bfloat16).run(7)
    gossip.gather(None)
    if rank == 1:
        time.sleep(0.2)
        os._exit(1)
    for _ in range(delay + 1):
        before = copy.deepcopy((job.weights(), job.optimizer.state_dict()))
        try:
            job.run(1)
        except tdp.GossipError as error:
            assert same_data(before, (job.weights(), job.optimizer.state_dict()))
            with pytest.raises(tdp.GossipError):
                job.run(1)
            job.optimizer.eval()
            return str(error)


@pytest.mark.parametrize("delay", [0, 2])
def test_a_failed_step_changes_nothing(delay):
    assert "lost contact with rank 1" in run_ranks(losing_a_peer, 2, delay, may_die=[1])[0]


def with_other_frozen_parts(rank, size, difference):
    torch.manual_seed(rank if difference == "the frozen weights 0.weight" else 0)
    model = torch.nn.Sequential(
        torch.nn.Linear(40, 40).requires_grad_(False), torch.nn.Linear(40, 2)
    )
    model[1].r, model[1].lora_alpha = 2, 16 + 48 * rank * (difference == "lora_alpha of 1")
    optimizer = tdp.Streaming(torch.optim.SGD(model[1].parameters()), tdp.AllReduce())
    length = 40 + 40 * rank * (difference == "the schedule")
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 - step / length)
    optimizer.attach(model, scheduler)
    model(torch.ones(40)).sum().backward()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        optimizer.step()
    optimizer.communicator.gather(None)
    return [str(each.message) for each in caught]


@pytest.mark.parametrize(
    "difference", [None, "the frozen weights 0.weight", "lora_alpha of 1", "the schedule"]
)
def test_the_first_step_names_what_no_exchange_evens_out(difference):
    for rank, warned in enumerate(run_ranks(with_other_frozen_parts, 2, difference)):
        assert len(warned) == bool(difference)
        assert all(f"differs from worker {1 - rank} in {difference} (" in text for text in warned)
