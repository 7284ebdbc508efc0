"""`status()` gives plain values, and names whom a worker waits for."""

import json
import time

import torchdprox as tdp
from tests.ranks import run_ranks
from tests.training import BOTH, Job


@BOTH
def test_the_status_is_plain_and_counts_steps_and_bytes(make):
    gossip = tdp.SimulatedChurn(tdp.topology.ring, 3)
    job = Job(gossip, make=make).run(4)
    gossip.leave(1)
    status = job.optimizer.status()
    assert json.loads(json.dumps(status)) == status
    assert (status["steps"], status["workers"], status["members"]) == (4, 2, "0, 2")
    assert status["bytes_sent"] == gossip.bytes_sent > 0
    assert status["waiting"] == 0


def with_a_slow_rank(rank, size):
    job = Job(tdp.DistributedGossip(tdp.topology.ring(size), timeout=60))
    for _ in range(4):
        time.sleep(0.3 * (rank == 1))
        job.run(1)
    return job.optimizer.status() if rank == 0 else None  # One rank alone may ask.


def test_the_status_names_who_is_waited_for():
    status = run_ranks(with_a_slow_rank, 2)[0]
    assert status["waiting_for"] == "rank 1"
    assert 0 < status["waiting"] <= 1
