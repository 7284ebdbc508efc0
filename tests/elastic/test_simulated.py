"""Simulated workers that are absent, by a topology that cuts them off or by explicit events."""

import copy

import pytest
import torch
from torch import nn

import torchdprox as tdp
from tests.elastic.problem import WORKERS, optimizer_for, problem
from torchdprox import topology

OTHERS = [0, 1, 2, 4, 5, 6, 7]
both = pytest.mark.parametrize("wrap", [False, True], ids=["DProx", "Decentralized"])


class Outage(topology.Topology):
    """A graph in which worker 3 has no links in some rounds."""

    def __init__(self, rounds):
        super().__init__(WORKERS, period=None)
        broken = torch.eye(WORKERS, dtype=torch.float64)
        broken[[[other] for other in OTHERS], OTHERS] = topology.complete(7).matrix()
        self.rounds, self.whole, self.broken = rounds, topology.hypercube(WORKERS), broken

    def build(self, round):
        return self.broken if round in self.rounds else self.whole


def run(optimizer, until, silent=(), gradient=0.0):
    """Step, with no gradient on worker 3 in the `silent` steps. Return the weights of each step."""
    x, whole, path = optimizer.param_groups[0]["params"][0], problem(), []
    while optimizer.steps < until:
        x.grad = whole.gradient(x.detach())
        if optimizer.steps in silent:
            x.grad[3] = gradient
        optimizer.step()
        path.append(x.detach().clone())
    return torch.stack(path)


@both
@pytest.mark.slow
def test_a_worker_that_is_cut_off_stands_still_and_is_left_out(wrap):
    x, away = problem().start(), range(20, 10**6)
    optimizer = optimizer_for(x, tdp.SimulatedGossip(Outage(away)), wrap)
    before = run(optimizer, 20)[-1]
    run(optimizer, 40, away)
    resumed = optimizer_for(
        x.detach()[:1].repeat(8, 1).requires_grad_(), tdp.SimulatedGossip(Outage(away)), wrap
    )
    resumed.param_groups[0]["params"][0].data.copy_(x)
    resumed.load_state_dict(optimizer.state_dict())
    assert torch.equal(run(resumed, 50, away), run(optimizer, 50, away))
    assert torch.equal(run(optimizer, 450 if wrap else 200, away)[-1, 3], before[3])
    with pytest.warns(RuntimeWarning, match="left out worker 3"):
        optimizer.finalize()
    assert problem(OTHERS).error(x) < 1e-8 < 1e-2 < problem().error(x)


@both
@pytest.mark.slow
def test_a_return_does_not_throw_the_others_off(wrap):
    x, away = problem().start(), range(60, 120)
    optimizer = optimizer_for(x, tdp.SimulatedGossip(Outage(away)), wrap)
    path = run(optimizer, 650 if wrap else 300, away)
    apart = (problem(OTHERS).optimum - problem().optimum).norm()
    assert (path[120:] - problem().optimum).norm(dim=2).max() < 1.5 * apart
    optimizer.finalize()
    assert problem().error(x) < 1e-8


class Unwatched(tdp.SimulatedGossip):
    attempt = tdp.Communicator.attempt


@pytest.mark.filterwarnings("ignore:The gradient of worker")
@pytest.mark.parametrize(
    ("graph", "silent", "gradient"),
    [
        (topology.random_matchings(topology.ring(WORKERS)), range(0, 60, 2), torch.nan),
        (topology.link_failures(topology.ring(WORKERS), 0.5), range(60), 0.0),
        (Outage(range(10, 40)), (), 0.0),
    ],
    ids=["bad batches", "a relay", "alone with a gradient"],
)
def test_what_is_no_absence_changes_nothing(graph, silent, gradient):
    watched, unwatched = (
        run(optimizer_for(problem().start(), kind(graph), False), 60, silent, gradient)
        for kind in (tdp.SimulatedGossip, Unwatched)
    )
    assert torch.equal(watched, unwatched)


@pytest.mark.parametrize(("wrap", "compression"), [(False, "int8"), (True, None)])
def test_explicit_events_end_at_the_optimum_of_those_present(wrap, compression):
    x, gossip = problem().start(), tdp.SimulatedChurn(topology.complete, 8, compression=compression)
    optimizer = optimizer_for(x, gossip, wrap)
    run(optimizer, 20)
    gossip.leave(0)
    gossip.leave(3)
    gossip.stall(5, steps=10)
    gone = x.detach()[3].clone()
    run(optimizer, 29)
    assert gossip.members == [1, 2, 4, 6, 7]
    run(optimizer, 30)
    assert torch.equal(x[5], x[1])
    gossip.join(0)
    assert gossip.members == OTHERS
    twin = copy.deepcopy(optimizer)
    assert torch.equal(run(twin, 35), run(optimizer, 35))
    assert torch.equal(run(optimizer, 450 if wrap else 200, range(10**6), 1e3)[-1, 3], gone)
    optimizer.finalize()
    assert problem(OTHERS).error(x) < 1e-8


def test_a_worker_that_joins_gets_the_statistics_and_the_inner_state():
    workers = tdp.Replicas(nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2)), 2)
    gossip, inner = tdp.SimulatedChurn(topology.ring, 2), torch.optim.Adam(workers.parameters())
    optimizer = tdp.Decentralized(inner, gossip)
    gossip.stall(0, steps=3)
    for _ in range(3):
        workers(torch.randn(2, 5, 3)).pow(3).sum().backward()
        optimizer.step()
    moments = [entry["exp_avg"] for entry in inner.state.values()]
    assert all(torch.equal(*rows) for rows in [*workers.state_dict().values(), *moments])
    assert moments[0].any()


def test_impossible_events_are_refused():
    gossip = tdp.SimulatedChurn(topology.ring, 2)
    gossip.leave(0)
    for event, worker, message in [
        (gossip.leave, 0, "already absent"),
        (gossip.join, 1, "already present"),
        (gossip.leave, 1, "the last one"),
        (gossip.join, 2, "no worker 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            event(worker)
    with pytest.warns(UserWarning, match="no topology for 3 workers"):
        tdp.SimulatedChurn(topology.hypercube, 4).leave(1)
