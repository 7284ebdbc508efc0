"""A resumed run is bit-identical, and state that does not fit is refused."""

import copy
import io

import numpy as np
import pytest
import torch

import torchdprox as tdp
from tests.training import Job, same_data, streaming, wrapped
from torchdprox import topology
from torchdprox.prox import Sparsity


def tuned(params, **options):
    return tdp.DProx.from_constants(params, 10.0, 0.001, **options)


def paper(params, **options):
    return tdp.DProx.algorithm1(params, 10.0, 0.1, 3, **options)


def gossip(graph, compression=None):
    return tdp.SimulatedGossip(graph, compression=compression)


JOBS = {
    "alone": lambda: Job(),
    "chebyshev": lambda: Job(gossip(topology.ring(5)), rounds=3),
    "uncorrected": lambda: Job(gossip(topology.ring(5)), correction=False),
    "random": lambda: Job(gossip(topology.random_matchings(5)), rounds=2),
    "int8": lambda: Job(gossip(topology.one_peer_exponential(5), "int8")),
    "int4 bfloat16": lambda: Job(gossip(topology.ring(5), "int4"), dtype=torch.bfloat16),
    "float16": lambda: Job(dtype=torch.float16),
    "overlap": lambda: Job(gossip(topology.ring(5)), overlap=True),
    "paper": lambda: Job(gossip(topology.one_peer_exponential(5)), make=paper),
    "adaptive": lambda: Job(gossip(topology.ring(5)), make=tuned),
    "callable": lambda: Job(prox=lambda v, step: v.clamp(-0.1, 0.1)),
    "int4, three rounds": lambda: Job(gossip(topology.ring(5), "int4"), rounds=3),
    "AdamW alone": lambda: Job(make=wrapped, every=4, outer_momentum=0.5),
    "AdamW": lambda: Job(gossip(topology.ring(5)), make=wrapped, every=1),
    "AdamW int4 bfloat16": lambda: Job(
        gossip(topology.one_peer_exponential(4), "int4"),
        make=wrapped,
        every=5,
        outer_momentum=0.5,
        dtype=torch.bfloat16,
    ),
    "Streaming alone": lambda: Job(make=streaming, dtype=torch.bfloat16),
    "Streaming int2": lambda: Job(
        gossip(topology.random_matchings(4), "int2"), make=streaming, every=4, delay=3
    ),
    "Streaming sparse": lambda: Job(
        tdp.SimulatedAllReduce(3, compression="int4"), make=streaming, prox=Sparsity(0.4, 40)
    ),
    "Adafactor all-reduce": lambda: Job(
        tdp.SimulatedAllReduce(3, compression="int8"), make=wrapped, inner=torch.optim.Adafactor
    ),
}


def through_a_file(data):
    file = io.BytesIO()
    torch.save(data, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@pytest.mark.parametrize("mode", ["train", "eval", "finalize"])
@pytest.mark.parametrize("name", JOBS)
@pytest.mark.slow(sample=8)
def test_resuming_is_bit_identical(name, mode):
    unbroken, broken, resumed = JOBS[name]().run(45), JOBS[name]().run(23), JOBS[name]().run(2)
    getattr(broken.optimizer, mode)()
    weights, state = through_a_file((broken.model.state_dict(), broken.optimizer.state_dict()))
    untouched = copy.deepcopy(state)
    resumed.optimizer.load_state_dict(state)
    resumed.model.load_state_dict(weights)
    resumed.optimizer.train()
    resumed.steps = 23
    assert torch.equal(resumed.run(22).weights(), unbroken.weights())
    assert same_data(resumed.optimizer.state_dict(), unbroken.optimizer.state_dict())
    assert same_data(state, untouched)


def test_state_is_a_snapshot_of_plain_data():
    job = Job(prox=tdp.prox.L1(torch.ones(1)) + tdp.prox.Box(-1, 1)).run(2)
    job.optimizer.param_groups[0]["lr"] = np.float64(0.01)
    state = job.optimizer.state_dict()
    snapshot = through_a_file(state)
    job.run(2)
    assert same_data(state, snapshot)
    assert state["format_version"] == 1


def test_hooks_see_the_public_format():
    optimizer, seen = Job().optimizer, []
    optimizer.register_state_dict_post_hook(lambda _, state: seen.append(state["format_version"]))
    optimizer.register_load_state_dict_pre_hook(lambda _, state: state["wrapped"])
    optimizer.register_load_state_dict_post_hook(lambda o: seen.append(len(o.state)))
    optimizer.load_state_dict({"wrapped": optimizer.state_dict()})
    assert seen == [1, 4]


def without_offsets(state):
    del state["state"][0]["offset@all"]
    return state


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: Job(gossip(topology.ring(4))), "4 workers"),
        (lambda: Job(gossip(topology.path(5))), r"another topology: path\(5\)"),
        (lambda: Job(gossip(topology.ring(5)), width=9), r"shape \(5, 9, 5\) for parameter 0"),
        (lambda: Job(gossip(topology.ring(5), "int8")), "compression int8"),
        (lambda: Job(gossip(topology.ring(5)), make=paper), "algorithm1"),
        (lambda: Job(make=lambda params, **_: torch.optim.SGD(params)), "not written by DProx"),
        (lambda state: state | {"format_version": 2}, "Upgrade"),
        (without_offsets, "no 'offset'"),
    ],
)
def test_other_state_is_refused_and_changes_nothing(other, message):
    job = Job(gossip(topology.ring(5))).run(2)
    before = job.optimizer.state_dict()
    edits = other.__code__.co_argcount
    state = other(job.optimizer.state_dict()) if edits else other().optimizer.state_dict()
    with pytest.raises(ValueError, match=message):
        job.optimizer.load_state_dict(state)
    assert same_data(job.optimizer.state_dict(), before)
