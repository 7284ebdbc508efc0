"""`Streaming` against a transcription, exact optima, and what users do to weights."""

import copy
import math
from functools import partial

import pytest
import torch
from torch import nn, optim

import torchdprox as tdp
from tests.problems import LeastSquares
from tests.reference import flattened, streaming_steps
from tests.training import Job, streaming, wrapped
from torchdprox import prox, topology
from torchdprox.optim.streaming.flatten import blend_, even_out_


def flatten(d, *, stacked=False):
    even_out_([evened := d.clone()], max(d.shape), stacked=stacked)
    blend_(result := d.clone(), evened)
    return result


@pytest.mark.parametrize(
    ("every", "delay", "compression", "weight"),
    [(1, 0, None, 0.0), (2, 0, "int2", 0.0), (3, 1, None, 0.3), (3, 2, "int2", 0.3)],
)
@pytest.mark.parametrize(
    "make_inner",
    [
        partial(optim.SGD, lr=0.01, momentum=0.5),
        partial(optim.SGD, lr=0.5),
        partial(optim.Adam, lr=0.1),
    ],
    ids=["SGD", "SGD that swings", "Adam"],
)
def test_every_step_follows_a_transcription(every, delay, compression, weight, make_inner):
    shapes = [(6, 8), (7, 4), (16,)][:every]  # One for each fragment, the largest first.
    targets = [torch.randn(4, *shape).double() for shape in shapes]
    for target in targets:
        target[3] *= 30  # It gets clipped.
    start = [torch.randn(shape).double() for shape in shapes]
    params = [x.expand(4, *x.shape).clone().requires_grad_() for x in start]
    rows = torch.tensor([3.0, 1, 2, 1]).double()
    optimizer = tdp.Streaming(
        make_inner(params),
        tdp.SimulatedAllReduce(4, compression=compression),
        prox=prox.L1(weight) if weight else None,
        every=every,
        delay=delay,
        weight=rows,
    )
    expected = streaming_steps(start, targets, make_inner, delay, bool(compression), weight, rows)
    for _ in range(7 * every):
        for param, target in zip(params, targets, strict=True):
            param.grad = param.detach() - target
        optimizer.step()
        torch.testing.assert_close([p.detach() for p in params], next(expected), rtol=0, atol=1e-9)
    assert isinstance(optimizer.inner, optim.Adam) or "3" in optimizer.status()["clipped"]


GRAPHS = [
    topology.ring(6),
    topology.star(6),
    topology.one_peer_exponential(6),
    topology.random_matchings(6),
    topology.link_failures(topology.ring(6), 0.5),
]


@pytest.mark.parametrize("graph", GRAPHS, ids=repr)
def test_any_graph_gives_the_all_reduces_result(graph):
    on_graph = Job(tdp.SimulatedGossip(graph, compression="int2"), make=streaming).run(6)
    reduced = Job(tdp.SimulatedAllReduce(6, compression="int2"), make=streaming).run(6)
    assert torch.equal(on_graph.weights(), reduced.weights())
    assert reduced.communicator.bytes_sent < on_graph.communicator.bytes_sent


def test_a_worker_that_the_graph_never_reaches_again_is_named():
    class Breaks(topology.Topology):
        def build(self, round):
            return topology.complete(2) if round < 4 else torch.eye(2)

    job = Job(tdp.SimulatedGossip(Breaks(2, period=None)), make=streaming)
    with pytest.raises(ValueError, match=r"no way from worker 0 to worker 1.*SimulatedChurn"):
        job.run(3)


@pytest.mark.parametrize("compression", [None, "int2"])
@pytest.mark.slow(sample=2)
def test_it_reaches_the_exact_optimum_of_unlike_shards(compression):
    problem = LeastSquares(4, condition=10)
    param = problem.start()
    gossip = tdp.SimulatedGossip(topology.ring(4), compression=compression)
    inner = optim.SGD([param], 0.2 / max(problem.L))
    optimizer = tdp.Streaming(inner, gossip, prox=prox.L1(problem.weight), every=2)
    for _ in range(700):
        optimizer.step(problem.closure(param))
    optimizer.finalize()
    assert problem.error(param.detach()) < 1e-7
    assert torch.equal(param[0] == 0, problem.optimum == 0)


def test_clipping_silences_no_honest_minority():
    targets = torch.tensor([0.0, 0, 0, 0, 0, 6]).view(6, 1) * torch.ones(6, 4)
    param = torch.full((6, 4), 0.1, requires_grad=True)
    optimizer = tdp.Streaming(optim.SGD([param], 0.1), tdp.SimulatedAllReduce(6), every=2)
    for _ in range(600):
        param.grad = param.detach() - targets
        optimizer.step()
    optimizer.finalize()
    assert (param - 1).abs().max() < 1e-3


@pytest.mark.parametrize(
    "operator",
    [
        prox.Box(-0.5, 1.0),
        prox.GroupLasso(1.2, dim=0),
        prox.NuclearNorm(1.0),
        prox.L2Ball(1.0),
        prox.TopK(5),
        prox.MCP(0.4),
        prox.SCAD(0.3),
        prox.Sparsity(0.5, 200),
    ],
    ids=repr,
)
@pytest.mark.slow(sample=4)
def test_every_operator_is_exact(operator):
    """The minimiser of ½‖x − t‖² + g(x) is the prox of t."""
    target = torch.tensor([[3, -2.5, 0.1, 2], [0.2, -0.15, 0.05, 0.7], [-4, 0.25, 1.8, -0.02]])
    # Shards that are too unlike can lead TopK to another support, which is a fixed point too.
    spread = 0.3 if isinstance(operator, prox.TopK) else 1
    shards = target.double() + torch.randn(1, 3, 4).double() * torch.tensor([spread, -spread]).view(
        2, 1, 1
    )
    param = torch.zeros_like(shards, requires_grad=True)
    gossip = tdp.SimulatedAllReduce(2, compression="int2")
    optimizer = tdp.Streaming(optim.SGD([param], 0.1), gossip, prox=operator, every=2)
    for _ in range(600):
        param.grad = param.detach() - shards
        optimizer.step()
    optimizer.finalize()
    torch.testing.assert_close(param[0].detach(), operator(target.double(), 1.0), rtol=0, atol=2e-3)


@pytest.mark.parametrize("shape", [(20, 20), (8, 50), (50, 8), (6, 2, 3, 3)])
@pytest.mark.parametrize("scale", [1.0, 1e-30, 1e25])
def test_flatten_evens_out_the_singular_values(shape, scale):
    d = torch.randn(shape) * torch.logspace(-1, 0, shape[0]).view(-1, *[1] * (len(shape) - 1))
    before, after = (torch.linalg.svdvals(x.flatten(1)) for x in (d, flatten(d * scale) / scale))
    middle = len(before) // 2
    assert after[0] / after[middle] < min(2, before[0] / before[middle] / 1.5)
    assert 0.8 < after.mean() / before.mean() < 1.2
    assert not flatten(torch.zeros(shape)).any()


@pytest.mark.parametrize("shape", [(10, 10), (10, 30), (30, 10), (10, 2, 3, 3)])
@pytest.mark.parametrize(
    ("block", "lengths"), [(4, [4, 3, 3]), (5, [5, 5]), (10, [10]), (99, [10])]
)
def test_blocks_are_flattened_each_by_itself(shape, block, lengths):
    move = torch.randn(shape).double()
    d = move.flatten(1).T if shape == (30, 10) else move.flatten(1)
    expected = flattened(d, lengths)
    expected = expected.T if shape == (30, 10) else expected.view(shape)

    param = torch.zeros_like(move, requires_grad=True)
    options = {"every": 1, "delay": 0, "outer_lr": 1, "outer_momentum": 0}
    optimizer = tdp.Streaming(optim.SGD([param], 1), flatten_block=block, **options)
    param.grad = -move
    optimizer.step()
    torch.testing.assert_close(param.detach(), expected)


def test_a_stack_of_experts_is_flattened_one_by_one():
    d = torch.randn(3, 9, 5).double() * torch.tensor([1, 0, 1e-6]).view(3, 1, 1)
    expected = torch.stack(list(map(flattened, d)))
    torch.testing.assert_close(flatten(d, stacked=True), expected, rtol=1e-7, atol=0)


def test_fragments_are_even_and_two_bits_are_two_bits():
    shapes = [(600, 1024), (64, 1024), (64,), (600,)]
    params = [torch.zeros(2, *shape, requires_grad=True) for shape in shapes]
    gossip = tdp.SimulatedAllReduce(2, compression="int2")
    optimizer, totals = tdp.Streaming(optim.SGD(params), gossip), []
    for _ in range(9):
        for param in params:
            param.grad = torch.randn_like(param)
        optimizer.step()
        totals.append(gossip.bytes_sent)
    sent = torch.tensor(totals).diff()
    assert sent.max() < 1.6 * sent.mean(dtype=torch.float64) < 2.5 * sent.min()
    assert 1 / 16 < sent.sum() / sum(param.nbytes for param in params) < 1 / 14.5


def test_pruned_weights_are_not_sent_and_all_workers_have_one_mask():
    def bytes_after_the_ramp(operator):
        param = torch.randn(50, 200).repeat(3, 1, 1).requires_grad_()
        gossip = tdp.SimulatedAllReduce(3, compression="int4")
        optimizer = tdp.Streaming(optim.SGD([param], 0.01), gossip, prox=operator, every=2)
        for step in range(200):
            param.grad = torch.randn_like(param)
            optimizer.step()
            gossip.bytes_sent *= step >= 140
            assert not operator or ((param == 0) == (param[0] == 0)).all()
        return gossip.bytes_sent

    assert bytes_after_the_ramp(prox.Sparsity(0.9, 200)) < bytes_after_the_ramp(None) / 3


def test_anchors_that_rounding_has_parted_come_together_again():
    (param,) = params = [torch.zeros(3, 6, requires_grad=True)]
    optimizer = tdp.Streaming(optim.SGD(params, 0.01), tdp.SimulatedAllReduce(3), every=2)
    for step in range(20):
        param.grad = torch.randn_like(param)
        optimizer.step()
        if step == 2:
            optimizer.state[param]["anchor"][0] += 1e-3
    assert (optimizer.state[param]["anchor"] == optimizer.state[param]["anchor"][0]).all()


@pytest.mark.parametrize("when", range(4, 8))
@pytest.mark.parametrize("part", [slice(None), slice(3, 4)], ids=["all", "one row"])
@pytest.mark.slow(sample=4)
def test_an_edit_is_neither_amplified_nor_lost(part, when):
    param = torch.zeros(3, 300, 300, requires_grad=True)
    gossip = tdp.SimulatedAllReduce(3, compression="int2")
    optimizer = tdp.Streaming(optim.SGD([param], 1e-4), gossip, every=4, delay=2, flatten=False)
    expected = torch.zeros(300, 300)
    expected[part] = torch.randn_like(expected[part])
    for step in range(when + 20):
        if step == when:
            param.data[:, part] = expected[part]
        param.grad = torch.randn_like(param)
        optimizer.step()
        if step in (when, when + 5, when + 19):
            with optimizer.evaluating():
                assert (param - expected).abs().max() < 0.02


def unlike_steps(optimizer, params, steps, before=lambda step: None):
    """Worker i of three is drawn to about i, so together they reach 1."""
    for step in range(steps):
        before(step)
        for param in params:
            targets = torch.arange(3.0).view(3, 1) + 0.01 * torch.randn_like(param)
            param.grad = param.detach() - targets if param.requires_grad else None
        optimizer.step()


@pytest.mark.parametrize("period", [2, 4, 8])
def test_weights_that_are_edited_again_and_again_stay_together(period):
    params = [torch.zeros(3, 8, requires_grad=True) for _ in range(4)]
    optimizer = tdp.Streaming(optim.SGD(params, 0.02), tdp.SimulatedAllReduce(3), every=4)

    def edit(step):
        for param in params if step % period == 0 else ():
            param.data[:, 0] = 0

    unlike_steps(optimizer, params, 200, edit)
    assert all((param[:, 1:] - 1).abs().max() < 0.4 for param in params)


@pytest.mark.parametrize("size", [8, 5], ids=["equal sizes", "unequal sizes"])
def test_parameters_may_take_turns(size):
    params = [torch.full((3, 8), 5.0), torch.zeros(3, size)]
    inner = optim.SGD([param.requires_grad_() for param in params], 0.05)
    optimizer = tdp.Streaming(inner, tdp.SimulatedAllReduce(3), every=2)

    def take_turns(step):
        for turn, param in enumerate(params):
            param.requires_grad_(step % 2 == turn)

    unlike_steps(optimizer, params, 200, take_turns)
    assert all((param - 1).abs().max() < 0.15 for param in params)


@pytest.mark.parametrize("rate", [0, 1e-6])
def test_a_low_rate_gets_none_of_a_high_rates_rounding(rate):
    fast, _, slow = params = [torch.zeros(3, n, requires_grad=True) for n in (40, 50, 8)]
    inner = optim.SGD([{"params": params[:2]}, {"params": [slow], "lr": rate}], 0.05)
    optimizer = tdp.Streaming(inner, tdp.SimulatedAllReduce(3, compression="int2"), every=2)
    unlike_steps(optimizer, params, 60)
    assert slow.abs().max() <= 10 * 60 * rate
    assert (fast - 1).abs().max() < 0.3


@pytest.mark.slow
def test_a_long_pause_at_a_rate_of_zero_does_no_harm():
    params = [torch.zeros(3, 8, requires_grad=True)]
    optimizer = tdp.Streaming(optim.SGD(params), tdp.SimulatedAllReduce(3), every=1, delay=0)
    for rate, steps in [(0.1, 10), (0, 900), (0.1, 100)]:
        optimizer.param_groups[0]["lr"] = rate
        unlike_steps(optimizer, params, steps)
    assert (params[0] - 1).abs().max() < 0.05


def test_clamping_after_every_step_costs_no_bytes():
    def bytes_sent(limit):
        job = Job(tdp.SimulatedAllReduce(2, compression="int2"), make=streaming)
        for step in range(20):
            job.communicator.bytes_sent *= step > 8
            job.run(1).model[0].weight.data.mul_(limit)
        return job.communicator.bytes_sent

    assert bytes_sent(0.999) == bytes_sent(1)


def test_a_wild_worker_is_named_once_and_spoils_no_delivered_model():
    param = torch.zeros(5, 2, 8, requires_grad=True)
    params = [param, torch.zeros(5, 4, requires_grad=True)]
    optimizer = tdp.Streaming(optim.SGD(params, 0.05), tdp.SimulatedAllReduce(5), every=2)

    def train():
        for _ in range(101):
            for each in params:
                each.grad = each.detach() - 1 + 0.1 * torch.randn_like(each)
                each.grad[2] = 100 * torch.randn_like(each[2])
            optimizer.step()

    with pytest.warns(RuntimeWarning, match="Worker 2 is clipped again and again") as caught:
        train()
    assert len(caught) == 1
    optimizer.finalize()
    assert (param - 1).abs().max() < 0.35


def test_eval_gives_all_workers_the_anchor_and_finalize_the_latest_steps_too():
    job = Job(tdp.SimulatedAllReduce(3), make=streaming, every=8, clip=None).run(3)
    mean = job.model[0].bias.detach().mean(0)
    with job.optimizer.evaluating():
        assert (job.weights() == job.weights()[0]).all()
    job.optimizer.finalize()
    torch.testing.assert_close(job.model[0].bias[0].detach(), mean)


def test_the_corrections_sum_to_zero_through_freezing_and_churn():
    gossip = tdp.SimulatedChurn(topology.ring, 4, compression="int2")
    job = Job(gossip, make=partial(streaming, prox=prox.Sparsity(0.3, 20))).run(5)
    gossip.leave(0)
    gone = job.run(1).weights()[0]
    job.run(4).model[2].weight.requires_grad_(False)
    assert torch.equal(job.run(4).weights()[0], gone)
    gossip.join(0)
    job.run(5).model[0].weight.requires_grad_(False)
    correction = job.run(6).optimizer.state[job.model[0].bias]["correction"]
    assert correction.sum(0).abs().max() < 1e-12 < correction.abs().max()


def test_a_run_moves_over_from_a_checkpoint_of_decentralized(tmp_path):
    old = Job(tdp.SimulatedGossip(topology.ring(3), compression="int4"), make=wrapped).run(9)
    tdp.checkpoint.save(tmp_path, old.model, old.optimizer, {"epoch": 2})
    new = Job(tdp.SimulatedAllReduce(3, compression="int2"), make=streaming, every=4)
    with pytest.warns(UserWarning, match=r"Decentralized.*from their average"):
        assert tdp.checkpoint.load(tmp_path, new.model, new.optimizer) == {"epoch": 2}
    torch.testing.assert_close(new.weights()[1], old.weights().mean(0))
    then, now = (j.optimizer.inner.state[j.model[0].weight]["exp_avg"] for j in (old, new))
    torch.testing.assert_close(now[0], then.mean(0))
    twin = copy.deepcopy(new)
    assert new.run(12).optimizer.steps == 21
    twin.steps = new.steps
    tdp.checkpoint.save(tmp_path, new.model, new.optimizer)
    tdp.checkpoint.load(tmp_path, twin.model, twin.optimizer)
    assert torch.equal(twin.run(3).weights(), new.run(3).weights())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delay": 8}, "delay=8 must be below every=8.*Pass delay=7"),
        ({"every": 1}, "Pass delay=0"),
        ({"delay": -1}, "delay must be a whole number of at least 0"),
        ({"flatten_block": 0}, "flatten_block must be a whole number"),
        ({"flatten_block": True}, "flatten_block must be a whole number"),
        ({"outer_momentum": 1}, "outer_momentum .* below 1"),
        ({"outer_momentum": -0.1}, "outer_momentum .* at least 0"),
        ({"outer_lr": 0}, "outer_lr .* above 0"),
        ({"clip": 0.5}, "clip .* at least 1.*None"),
        ({"clip": math.nan}, "clip .* at least 1"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tdp.Streaming(optim.SGD(nn.Linear(1, 1).parameters()), **options)


@pytest.mark.parametrize("options", [{}, {"make": wrapped}], ids=["DProx", "Decentralized"])
def test_gossip_refuses_two_bits_by_name(options):
    with pytest.raises(ValueError, match=r"cannot bear compression='int2'.*Streaming"):
        Job(tdp.SimulatedGossip(topology.ring(3), compression="int2"), **options)


@pytest.mark.parametrize(
    ("shape", "large"), [((256,), 7), ((16, 16), (slice(None), 3))], ids=["entry", "column"]
)
@pytest.mark.slow(sample=2)
def test_large_gradients_in_some_entries_upset_no_other_under_adam(shape, large):
    targets, scales = torch.randn(4, *shape), torch.ones(shape)
    scales[large] = 1e4
    param = torch.zeros_like(targets, requires_grad=True)
    gossip = tdp.SimulatedAllReduce(4, compression="int4")
    optimizer = tdp.Streaming(optim.Adam([param]), gossip, every=4)
    for step in range(800):
        optimizer.param_groups[0]["lr"] = 0.02 * (1 - step / 800)
        param.grad = scales * (param.detach() - targets)
        optimizer.step()
    optimizer.finalize()
    errors = (param - targets.mean(0)).abs()
    assert errors.median() < 0.005
    assert errors.max() < 0.15
