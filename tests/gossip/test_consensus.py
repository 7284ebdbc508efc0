"""The consensus procedure against dense linear algebra."""

import numpy as np
import pytest
import torch

import torchdprox as tdp
from tests.training import Job
from torchdprox import topology
from torchdprox._device import Scratch
from torchdprox.gossip import consensus
from torchdprox.gossip.compression import codec_named
from torchdprox.gossip.polynomial import Polynomial

GRAPHS = [
    topology.ring(2),
    topology.star(7),
    topology.ring(9, directed=True),
    topology.one_peer_exponential(12),
    topology.torus(20, 20),
    topology.random_matchings(150),
    topology.link_failures(topology.path(70), 0.99),
]


@pytest.mark.parametrize("rounds", [1, 2, 7])
@pytest.mark.parametrize("graph", GRAPHS, ids=repr)
@pytest.mark.slow(sample=5)
def test_plain_rounds_multiply_by_the_matrices_in_turn(graph, rounds):
    gossip, edges = tdp.SimulatedGossip(graph), 0
    actual = expected = torch.randn(graph.size, 3, dtype=torch.float64)
    for _ in range(2):
        actual = consensus(actual, gossip, rounds, chebyshev=False)
    for round in range(2 * rounds):
        matrix = graph.matrix(round)
        expected = matrix @ expected
        edges += int(matrix.fill_diagonal_(0).count_nonzero())
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-13)
    assert (gossip.rounds, gossip.bytes_sent) == (2 * rounds, edges * 24)


@pytest.mark.parametrize("rounds", [2, 5, 40])
@pytest.mark.parametrize("graph", [topology.path(9), topology.ring(300)], ids=repr)
def test_chebyshev_rounds_apply_the_chebyshev_polynomial(graph, rounds):
    eigenvalues, basis = np.linalg.eigh(graph.matrix().numpy())
    domain = eigenvalues[0], eigenvalues[-2]
    values = np.polynomial.Chebyshev.basis(rounds, domain)(eigenvalues)
    values /= values[-1]
    identity = torch.eye(graph.size, dtype=torch.float64)
    actual = consensus(identity, tdp.SimulatedGossip(graph), rounds).numpy()
    np.testing.assert_allclose(actual, basis * values @ basis.T, atol=1e-9)
    contraction = Polynomial.fastest(graph, rounds).contraction(graph)
    assert contraction == pytest.approx(abs(values[:-1]).max(), abs=1e-9)


def test_float32_workers_that_agree_are_left_exactly_alone():
    values = (torch.randn(5) * 1e3).expand(7, 5)
    assert torch.equal(consensus(values, tdp.SimulatedGossip(topology.star(7)), 3), values)


def test_a_communicator_of_ones_own_needs_one_method():
    class Dense(tdp.Communicator):
        def mix(self, message, inbox, round, scale, out):
            out.copy_(scale * (self.topology.matrix(round) @ message - message))

    graph = topology.ring(5)
    own, built_in = Job(Dense(graph), rounds=3), Job(tdp.SimulatedGossip(graph), rounds=3)
    torch.testing.assert_close(own.run(10).weights(), built_in.run(10).weights())
    assert own.communicator.bytes_sent == built_in.communicator.bytes_sent


@pytest.mark.parametrize("columns", [1, 7, 256, 257, 5000])
@pytest.mark.parametrize(("compression", "levels"), [("int8", 127), ("int4", 7)])
def test_quantisation_errs_by_at_most_half_a_level(compression, levels, columns):
    message = torch.randn(4, columns) * torch.tensor([[1e-12], [1], [1e12], [0]])
    codec = codec_named(compression)(message, Scratch())
    codec.encode(message, None, codes := codec.new_codes())
    public = codec.decode(codes, None, torch.empty_like(message))
    assert ((public - message).abs().amax(1) <= 0.5001 * message.abs().amax(1) / levels).all()


def test_ten_thousand_workers_train_without_a_dense_matrix():
    workers = tdp.Replicas(torch.nn.Linear(4, 1), 10_000)
    with torch.profiler.profile(profile_memory=True) as profiler:
        gossip = tdp.SimulatedGossip(topology.torus(100, 100))
        optimizer = tdp.DProx(workers.parameters(), 0.1, communicator=gossip, rounds=2)
        workers(torch.randn(10_000, 2, 4)).sum().backward()
        optimizer.step()
    assert max(event.cpu_memory_usage for event in profiler.events()) < 10_000**2 / 10
