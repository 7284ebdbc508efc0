"""Real gloo processes follow the simulator."""

from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn

import torchdprox as tdp
from tests.problems import LeastSquares
from tests.ranks import run_ranks
from tests.training import BOTH, Job, dprox, network, wrapped
from torchdprox import topology
from torchdprox.gossip.transports import ProcessGroupTransport


def paper(params, **options):
    return tdp.DProx.algorithm1(params, 10.0, 0.1, 2, **options)


def tuned(params, **options):
    return tdp.DProx.from_constants(params, 10.0, 0.001, **options)


def cases(size):
    """(topology, compression, options of the job)"""
    return [
        (topology.ring(size), None, {}),
        (topology.star(size), None, {"rounds": 4}),
        (topology.path(size), None, {"correction": False}),
        (topology.ring(size, directed=True), None, {}),
        (topology.one_peer_exponential(size), None, {"width": 12_000}),
        (topology.base_graph(size), None, {"rounds": 2}),
        (topology.random_matchings(size), None, {}),
        (topology.link_failures(topology.ring(size), 0.3), None, {"rounds": 3}),
        (topology.ring(size), None, {"make": paper}),
        (topology.path(size), None, {"make": tuned}),
        (topology.ring(size), "int8", {"width": 100}),
        (topology.one_peer_exponential(size), "int4", {}),
        (topology.ring(size), None, {"overlap": True, "width": 12_000, "rounds": 2}),
        (topology.ring(size), "int8", {"rounds": 3}),
        (topology.one_peer_exponential(size), None, {"make": wrapped, "every": 1}),
        (topology.one_peer_exponential(size), "int4", {"make": wrapped, "every": 4}),
        (topology.path(size), None, {"make": wrapped, "every": 3, "outer_momentum": 0.5}),
        (topology.ring(size), None, {"make": wrapped, "inner": torch.optim.Adafactor}),
    ]


def outcome(job):
    if job.model[0].out_features > 1000:
        for group in job.optimizer.param_groups:
            group["lr"] = 1e-4
    trained = job.run(25).weights()
    with job.optimizer.evaluating():
        delivered = job.weights()
    job.optimizer.finalize()
    return trained, delivered, job.weights(), job.communicator.rounds, job.communicator.bytes_sent


def all_cases(rank, world_size, members):
    group = dist.new_group(members) if members else None
    if members and rank not in members:
        with pytest.raises(ValueError, match="not a member"):
            tdp.DistributedGossip(topology.ring(len(members)), group=group)
        return None
    return [
        outcome(Job(tdp.DistributedGossip(graph, group=group, compression=compression), **options))
        for graph, compression, options in cases(dist.get_world_size(group))
    ]


@pytest.mark.parametrize(
    ("world_size", "members"), [(2, None), (1, None), (5, None), (4, [0, 2, 3])]
)
@pytest.mark.slow
def test_ranks_follow_the_simulator(world_size, members):
    ranks = [result for result in run_ranks(all_cases, world_size, members) if result]
    for index, (graph, compression, options) in enumerate(cases(len(ranks))):
        simulated = outcome(Job(tdp.SimulatedGossip(graph, compression=compression), **options))
        *weights, rounds, sent = zip(*(rank[index] for rank in ranks), strict=True)
        for rows, expected in zip(weights, simulated, strict=False):
            assert (torch.cat(rows) - expected).abs().max() < 1e-10, (graph, options)
        assert all(torch.equal(final, weights[2][0]) for final in weights[2])
        assert set(rounds) == {simulated[3]}
        assert sum(sent) == simulated[4]


def all_reduced(rank, world_size):
    return outcome(Job(tdp.AllReduce(timeout=30)))


def test_all_reduce_is_gossip_on_the_complete_graph():
    expected = Job(tdp.SimulatedGossip(topology.complete(3))).run(25).weights()
    actual = torch.cat([result[0] for result in run_ranks(all_reduced, 3)])
    assert (actual - expected).abs().max() < 1e-10


QUANTISED = [("int8", dprox), ("int4", wrapped)]


def quantised(rank, world_size):
    return [outcome(Job(tdp.AllReduce(compression=name), make=make)) for name, make in QUANTISED]


def test_a_compressed_all_reduce_follows_the_simulator():
    for (name, make), *ranks in zip(QUANTISED, *run_ranks(quantised, 3), strict=True):
        expected = outcome(Job(tdp.SimulatedAllReduce(3, compression=name), make=make))
        assert (torch.cat([result[0] for result in ranks]) - expected[0]).abs().max() < 1e-10
        assert sum(result[4] for result in ranks) == pytest.approx(expected[4], rel=0.01)


def test_one_worker_needs_no_process_group():
    alone = Job().run(10).weights()
    assert torch.equal(Job(tdp.DistributedGossip(topology.ring(1))).run(10).weights(), alone)


def traffic(rank, world_size):
    jobs = [Job(tdp.DistributedGossip(topology.ring(5)), make=make) for make in (dprox, wrapped)]
    collectives = ("all_reduce", "all_gather", "all_gather_object", "broadcast", "barrier")
    with (
        mock.patch.multiple(dist, **dict.fromkeys(collectives)),
        mock.patch.object(
            ProcessGroupTransport, "post", autospec=True, side_effect=ProcessGroupTransport.post
        ) as batch,
    ):
        for job in jobs:
            job.run(8)
    batches = [call.args[1] for call in batch.call_args_list]
    # NCCL can deadlock unless a batch holds both directions.
    assert all({op.incoming for op in ops} == {False, True} for ops in batches)
    return {op.peer for ops in batches for op in ops}


def test_a_step_talks_to_neighbours_only():
    assert run_ranks(traffic, 5) == [{(rank - 1) % 5, (rank + 1) % 5} for rank in range(5)]


def unlike_starts(rank, world_size):
    model = nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4, affine=False))
    model[0].bias.requires_grad_(False)
    if rank:
        model.to(memory_format=torch.channels_last)
    before = [param.clone() for param in model.parameters()]
    gossip = tdp.DistributedGossip(topology.ring(world_size))
    optimizer = tdp.DProx(model.parameters(), 0.1, communicator=gossip)
    start = [param.clone() for param in model.parameters()]
    model(torch.randn(2, 3, 5, 5) + rank).sin().sum().backward()
    optimizer.step()
    own_mean = model[1].running_mean.clone()
    optimizer.finalize()
    return [[t.detach() for t in side] for side in (before, start)], own_mean, model.state_dict()


def test_ranks_start_from_rank_0_and_end_alike():
    results = run_ranks(unlike_starts, 3)
    (first, _), _, final = results[0]
    for (_, start), _, state in results:
        assert all(map(torch.equal, start, first))
        assert all(torch.equal(state[key], final[key]) for key in final)
    torch.testing.assert_close(final["1.running_mean"], sum(r[1] for r in results) / 3)


def irregular(job, worker):
    """Worker 1 lacks one gradient and worker 2 has a NaN; then parameters come and go."""
    simulated = job.simulated
    for step in range(12):
        job.backward()
        if step % 2 and simulated:
            job.model[2].weight.grad[1] = 0
        elif step % 2 and worker == 1:
            job.model[2].weight.grad = None
        if step == 4 and (simulated or worker == 2):
            (job.model[0].bias.grad[2] if simulated else job.model[0].bias.grad)[0] = torch.nan
            with pytest.warns(RuntimeWarning, match="worker 2 is NaN"):
                job.optimizer.step()
        else:
            job.optimizer.step()
        job.model[0].weight.requires_grad_(step not in (6, 7))
        if step == 9:
            extra = torch.full((3, 2) if simulated else (2,), 1.0 + worker, requires_grad=True)
            job.optimizer.add_param_group({"params": [extra], "weight_decay": 1.0})
    return torch.cat([job.weights(), extra.detach().view(-1, 2)], dim=1)


def irregular_rank(rank, world_size, make):
    return irregular(Job(tdp.DistributedGossip(topology.path(3), timeout=30), make=make), rank)


@BOTH
def test_missing_gradients_nans_freezing_and_new_groups(make):
    expected = irregular(Job(tdp.SimulatedGossip(topology.path(3)), make=make), 0)
    assert (torch.cat(run_ranks(irregular_rank, 3, make)) - expected).abs().max() < 1e-10


def overflowing(rank, world_size, make):
    results = []
    for scaled in (True, False):
        job = Job(
            tdp.DistributedGossip(topology.ring(2), timeout=30), dtype=torch.float32, make=make
        )
        scaler = torch.amp.GradScaler("cpu", enabled=scaled)
        for step in range(6):
            job.optimizer.zero_grad()
            spoilt = torch.inf if scaled else 0.0
            scaler.scale(job.loss() * (spoilt if (rank, step) == (1, 2) else 1.0)).backward()
            scaler.step(job.optimizer)
            scaler.update()
        results.append((job.weights(), scaler.get_scale()))
    return results


@BOTH
def test_a_rank_that_overflows_still_takes_part(make):
    results = run_ranks(overflowing, 2, make)
    assert all(torch.equal(scaled[0], plain[0]) for scaled, plain in results)
    assert [scaled[1] for scaled, _ in results] == [2.0**16, 2.0**15]


def solving(rank, world_size):
    problem = LeastSquares(world_size, steep=10)
    param = torch.zeros(12, dtype=torch.float64, requires_grad=True)
    closure = problem.closure(param, slice(rank, rank + 1))
    gossip, prox = tdp.DistributedGossip(topology.path(world_size)), tdp.prox.L1(problem.weight)
    L = tdp.estimate_smoothness([param], closure)
    optimizer = tdp.DProx.from_constants([param], L, problem.mu, prox=prox, communicator=gossip)
    solution = tdp.solve(optimizer, closure, tol=1e-11, progress=False)
    return solution.message, problem.error(param)


def test_solve_with_each_ranks_own_constants():
    (result,) = set(run_ranks(solving, 3))
    assert result[0].startswith("Converged")
    assert result[1] < 1e-8


def unequal_shards(rank, world_size):
    model, gossip = network(), tdp.DistributedGossip(topology.ring(world_size), timeout=30)
    optimizer = tdp.DProx(model.parameters(), 0.01, communicator=gossip)
    loader = torch.utils.data.DataLoader(torch.randn(4 + 6 * rank, 5).double(), batch_size=2)
    for batch in tdp.data.equal_steps(loader, gossip):
        optimizer.zero_grad()
        model(batch).sum().backward()
        optimizer.step()
    optimizer.finalize()
    return gossip.rounds


def test_unequal_shards_take_equal_steps():
    assert run_ranks(unequal_shards, 3) == [8, 8, 8]
