"""`Decentralized` against its inner optimizers, a transcription, and exact optima."""

import copy
from functools import partial
from unittest import mock

import cvxpy
import pytest
import torch
from torch import nn, optim
from torch.utils._python_dispatch import TorchDispatchMode

import torchdprox as tdp
from tests.problems import LeastSquares
from tests.ranks import run_ranks
from tests.training import Job, NoNetwork, network, wrapped
from torchdprox import prox, topology


class SignOfMean(optim.Optimizer):
    """Looks across all tensors, and keeps a count on itself."""

    def __init__(self, params, lr):
        super().__init__(params, {"lr": lr})
        self.count = 0

    @torch.no_grad()
    def step(self, closure=None):
        self.count += 1
        norm = sum(p.grad.norm() for group in self.param_groups for p in group["params"])
        for group in self.param_groups:
            for param in group["params"]:
                param.sub_(param.grad / norm, alpha=group["lr"] / self.count)


INNER = {
    "SGD": partial(optim.SGD, momentum=0.9, weight_decay=0.01),
    "AdamW": optim.AdamW,
    "fused AdamW": partial(optim.AdamW, fused=True),
    "RMSprop": optim.RMSprop,
    "Adafactor": optim.Adafactor,
    "custom": SignOfMean,
} | ({"Muon": optim.Muon} if hasattr(optim, "Muon") else {})


def ring(size=4, **options):
    return tdp.SimulatedGossip(topology.ring(size), **options)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("name", INNER)
def test_alone_it_is_the_inner_optimizer_bit_for_bit(name, dtype):
    def run(wrap):
        model = network(dtype)
        optimizer = wrap(INNER[name]([model[0].weight, model[2].weight], lr=0.01))
        for step in range(7):
            optimizer.zero_grad()
            model(torch.randn(4, 5).to(dtype)).square().mean().backward()
            if step == 3 and name != "custom":
                model[0].weight.grad = None
            optimizer.step()
        getattr(optimizer, "finalize", int)()
        return list(model.parameters())

    assert all(map(torch.equal, run(partial(tdp.Decentralized, every=3)), run(lambda o: o)))


@pytest.mark.parametrize("name", [name for name in INNER if name != "Muon"])
@pytest.mark.parametrize(("every", "beta"), [(1, 0.0), (4, 0.6), (8, 0.0)])
def test_it_follows_a_transcription_with_one_optimizer_for_each_worker(name, every, beta):
    graph, targets = topology.complete(3), torch.randn(3, 4, 5).double()
    stacked = torch.ones(3, 4, 5).double().requires_grad_()
    inner, gossip = INNER[name]([stacked], lr=0.01), tdp.SimulatedGossip(graph)
    optimizer = tdp.Decentralized(inner, gossip, every=every, outer_momentum=beta)

    x = [torch.ones(4, 5).double() for _ in range(3)]
    inners = [INNER[name]([own], lr=0.01) for own in x]
    anchor, velocity = torch.ones(4, 5).double(), 0
    c, tally = torch.zeros_like(targets), torch.zeros_like(targets)
    for step in range(1, 21):
        stacked.grad = stacked.detach() ** 3 - targets
        optimizer.step()
        for i in range(3):
            x[i].grad = x[i] ** 3 - targets[i] + c[i]
            tally[i] += x[i].grad
            inners[i].step()
        if step % 8 == 0:
            c += 0.5 * (tally.mean(0) - tally) / 8
            tally.zero_()
        if step % every == 0:  # DiLoCo's outer Nesterov step, at a rate of 1.
            outer_gradient = anchor - sum(x) / 3
            velocity = beta * velocity + outer_gradient
            anchor = anchor - outer_gradient - beta * velocity
            for own in x:
                own.copy_(anchor)
    torch.testing.assert_close(stacked.detach(), torch.stack(x), rtol=0, atol=1e-9)


def converged(problem, gossip, operator, *, inner=None, steps=1500, **options):
    param = problem.start()
    inner = inner([param]) if inner else optim.SGD([param], 0.1 / max(problem.L), momentum=0.8)
    optimizer = tdp.Decentralized(inner, gossip, prox=operator, **options)
    for _ in range(steps):
        optimizer.step(problem.closure(param))
    optimizer.finalize()
    return param.detach()


@pytest.mark.parametrize(
    ("gossip", "options"),
    [
        (ring, {}),
        (partial(ring, compression="int4"), {"every": 3}),
        (lambda: tdp.SimulatedGossip(topology.one_peer_exponential(4), compression="int4"), {}),
        (lambda: tdp.SimulatedGossip(topology.random_matchings(4)), {"every": 2}),
        (lambda: tdp.SimulatedAllReduce(4, compression="int4"), {"every": 2}),
    ],
)
@pytest.mark.slow(sample="first")
def test_any_network_reaches_the_exact_optimum(gossip, options):
    problem = LeastSquares(4, condition=10)
    result = converged(problem, gossip(), prox.L1(problem.weight), **options)
    assert problem.error(result) < 1e-8
    assert torch.equal(result[0] == 0, problem.optimum == 0)


@pytest.mark.parametrize(
    "gossip", [ring(8, compression="int4"), tdp.SimulatedAllReduce(8, compression="int4")], ids=repr
)
def test_dprox_is_exact_with_several_compressed_rounds_and_with_all_reduce(gossip):
    problem = LeastSquares(8, features=64, rows=40)
    optimizer = tdp.DProx.from_constants(
        [problem.start()],
        problem.L,
        problem.mu,
        prox=prox.L1(problem.weight),
        communicator=gossip,
        rounds=4,
    )
    assert problem.steps_to(1e-9, optimizer, limit=600)


OPERATORS = {
    "box": (prox.Box(-0.05, 0.1), lambda x: (0, [x >= -0.05, x <= 0.1])),
    "ball": (prox.L2Ball(0.1), lambda x: (0, [cvxpy.norm(x) <= 0.1])),
    "simplex": (prox.Simplex(), lambda x: (0, [x >= 0, cvxpy.sum(x) == 1])),
    "elastic net": (
        prox.ElasticNet(0.1),
        lambda x: (0.05 * cvxpy.norm1(x) + 0.025 * cvxpy.sum_squares(x), []),
    ),
}


@pytest.mark.parametrize(
    ("operator", "name"),
    [
        *((operator, "AdamW") for operator in OPERATORS),
        ("elastic net", "RMSprop"),
        ("elastic net", "Adafactor"),
    ],
)
@pytest.mark.slow(sample=4)
def test_operators_are_exact_in_any_metric(operator, name):
    problem, x = LeastSquares(3, condition=10), cvxpy.Variable(12)
    penalty, constraints = OPERATORS[operator][1](x)
    hessian = (problem.hessians.mean(0) + problem.mu * torch.eye(12)).numpy()
    loss = cvxpy.quad_form(x, hessian) / 2 - problem.linear.mean(0).numpy() @ x
    cvxpy.Problem(cvxpy.Minimize(loss + penalty), constraints).solve(cvxpy.CLARABEL)

    param = problem.start()
    inner = INNER[name]([param], lr=0.2 if name == "Adafactor" else 0.02, weight_decay=0)
    optimizer = tdp.Decentralized(inner, ring(3), prox=OPERATORS[operator][0], every=2)
    scheduler = optim.lr_scheduler.CosineAnnealingLR(optimizer, 700)
    for _ in range(700):
        optimizer.step(problem.closure(param))
        scheduler.step()
    optimizer.finalize()
    assert (param[0] - torch.from_numpy(x.value)).norm() < 0.01 * param[0].norm()


@pytest.mark.parametrize("every", [1, 8])
@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.slow
def test_adam_finds_the_zeros_of_badly_scaled_logistic_regression(grouped, every):
    scales = torch.logspace(-0.7, 1, 12)[torch.randperm(12)].double()
    features = torch.randn(800, 12).double()
    labels = (features[:, :4].sum(1) + torch.randn(800) > 0).double()
    features *= torch.where(torch.arange(12) < 4, scales.clamp(min=1), scales.clamp(max=1))
    pairs = [[i, i + 1] for i in range(0, 12, 2)]
    operator = prox.GroupLasso(0.05, groups=pairs) if grouped else prox.L1(0.04)
    x = cvxpy.Variable(12)
    margins = cvxpy.multiply(2 * labels.numpy() - 1, features.numpy() @ x)
    penalty = 0.05 * sum(cvxpy.norm(x[p]) for p in pairs) if grouped else 0.04 * cvxpy.norm1(x)
    cvxpy.Problem(cvxpy.Minimize(cvxpy.mean(cvxpy.logistic(-margins)) + penalty)).solve()
    optimum = torch.from_numpy(x.value)

    shards = labels.argsort().view(4, -1)
    param = torch.zeros(4, 12, dtype=torch.float64, requires_grad=True)
    optimizer = tdp.Decentralized(optim.Adam([param], 0.02), ring(), prox=operator, every=every)
    for step in range(1200):
        optimizer.param_groups[0]["lr"] = 0.02 * (1 - step / 1200)
        rows = shards.gather(1, torch.randint(200, (4, 32)))
        errors = (features[rows] @ param.detach().unsqueeze(2)).sigmoid() - labels[rows, None]
        param.grad = (errors * features[rows]).mean(1)
        optimizer.step()
    optimizer.finalize()
    assert (param[0] - optimum).norm() < 0.04 * optimum.norm()
    assert torch.equal(param[0] == 0, optimum.abs() < 1e-6)


@pytest.mark.parametrize(("lr", "every"), [(0.02, 8), (0.1, 1), (0.1, 4)])
@pytest.mark.parametrize("operator", [prox.TopK(2), prox.SCAD(0.4), prox.MCP(0.6)], ids=repr)
@pytest.mark.slow(sample=4)
def test_non_convex_operators_reach_the_minimiser(operator, lr, every):
    target = torch.tensor([3.0, 2.0, 1.0, 0.5])
    param = target.clone().requires_grad_()
    optimizer = tdp.Decentralized(optim.SGD([param], lr, 0.9), prox=operator, every=every)
    for _ in range(400):
        param.grad = param.detach() - target
        optimizer.step()
    optimizer.finalize()
    torch.testing.assert_close(param.detach(), operator(target, 1.0), rtol=0, atol=1e-3)


def test_an_optimizer_that_maximises_is_penalised_all_the_same():
    param = torch.zeros(3, requires_grad=True)
    optimizer = tdp.Decentralized(optim.SGD([param], 0.1, maximize=True), prox=prox.L1(0.5))
    for _ in range(300):
        param.grad = torch.tensor([2, 0.3, -1]) - param.detach()
        optimizer.step()
    optimizer.finalize()
    torch.testing.assert_close(param.detach(), torch.tensor([1.5, 0, -0.5]))


class OldFashioned(optim.Optimizer):
    """Rebinds the weights, and keeps a count in its state beside the parameters'."""

    def __init__(self, params, lr):
        super().__init__(params, {"lr": lr})

    def step(self, closure=None):
        self.state["count"] = self.state.get("count", 0) + 1
        for group in self.param_groups:
            for param in group["params"]:
                param.data = param.data - group["lr"] / self.state["count"] * param.grad


def test_the_simulator_serves_odd_optimizers_or_refuses_them():
    param = torch.zeros(2, 3, requires_grad=True)
    param.grad = torch.tensor([[1.0], [3.0]]).repeat(1, 3)
    optimizer = tdp.Decentralized(OldFashioned([param], 1.0), ring(2), every=2)
    optimizer.step()
    optimizer.step()
    assert (param == -3).all()
    optimizer.inner.base = optim.SGD([param])
    with pytest.raises(ValueError, match=r"OldFashioned keeps .* attribute base"):
        optimizer.step()


def test_a_leftover_gradient_moves_no_frozen_parameter():
    job = Job(ring(), make=wrapped).run(2)
    before = job.model[0].weight.requires_grad_(False).clone()
    job.optimizer.step()
    assert torch.equal(job.model[0].weight, before)
    job.model.requires_grad_(False)
    with pytest.raises(ValueError, match="requires_grad"):
        job.optimizer.step()


def test_a_prox_that_applies_to_nothing_is_warned_of():
    inner = tdp.Decentralized(adam()).inner
    with pytest.warns(UserWarning, match="applies to nothing"):
        tdp.Decentralized(inner, prox=prox.L1(1))


def muon_rank(rank, size):
    target = torch.eye(4) * torch.tensor([2.0, 1.5, 1.0, 0.1]) + (2 * rank - 1) * torch.ones(4, 4)
    param = torch.zeros(4, 4, requires_grad=True)
    inner, gossip = optim.Muon([param], weight_decay=0), tdp.DistributedGossip(topology.ring(2))
    optimizer = tdp.Decentralized(inner, gossip, prox=prox.L1(0.5), every=2)
    for step in range(400):
        optimizer.param_groups[0]["lr"] = 0.05 * (1 - step / 400)
        param.grad = param.detach() - target
        optimizer.step()
    optimizer.finalize()
    return param.detach()


@pytest.mark.skipif("Muon" not in INNER, reason="torch has no Muon")
@pytest.mark.slow
def test_muon_finds_the_penalised_optimum_on_real_ranks():
    result, expected = run_ranks(muon_rank, 2)[0], torch.tensor([1.5, 1.0, 0.5, 0.0]).diag()
    torch.testing.assert_close(result, expected, atol=0.02, rtol=0)
    assert torch.equal(result == 0, expected == 0)


def test_bytes_are_sent_only_at_exchanges():
    gossip = tdp.SimulatedGossip(topology.one_peer_exponential(4))
    job = Job(gossip, make=wrapped, every=8).run(7)
    assert (gossip.bytes_sent, job.optimizer.steps) == (0, 7)
    job.run(1)
    assert gossip.bytes_sent == 2 * 2 * job.weights().nbytes  # Weights and sums, in two rounds.
    torch.testing.assert_close(job.model[0].bias, job.model[0].bias.mean(0).expand(4, -1))


def test_offloading_changes_no_result():
    jobs = [
        Job(ring(compression="int8"), make=wrapped, outer_momentum=0.5, offload=o) for o in (0, 1)
    ]
    assert torch.equal(*(job.run(17).weights() for job in jobs))


class MetaReadsZeros(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function is torch.ops.aten._to_copy.default and args[0].is_meta:
            args = (torch.zeros_like(args[0], device=kwargs.get("device", "meta")),)
        return function(*args, **(kwargs or {}))


def test_offloading_leaves_only_each_steps_buffers_on_the_device():
    """The meta device stands in for an accelerator."""
    param = torch.zeros(5, 4, device="meta", requires_grad=True)
    gossip = NoNetwork("int8")
    with mock.patch("torchdprox.optim.base.synchronise", return_value={}), MetaReadsZeros():
        optimizer = tdp.Decentralized(optim.SGD([param]), gossip, prox=prox.L1(1), offload=True)
    on_device = {n for n, v in optimizer.state[param].items() if getattr(v, "is_meta", False)}
    assert on_device == {"correction", "tally", "subgradient"}
    assert optimizer.state[param]["public"].is_cpu


def test_the_groups_stay_shared_through_loading_and_adding():
    job = Job(make=wrapped).run(3)
    optimizer, inner = job.optimizer, job.optimizer.inner
    optimizer.load_state_dict(optimizer.state_dict())
    assert optimizer.param_groups is inner.param_groups
    inner.load_state_dict(copy.deepcopy(inner.state_dict()))
    inner.add_param_group({"params": [torch.zeros(2, requires_grad=True)]})
    job.run(1)
    assert optimizer.param_groups is inner.param_groups
    assert len(optimizer.param_groups) == 4


def test_another_number_of_workers_continues_from_the_average(tmp_path):
    job = Job(ring(4), make=wrapped, every=4).run(10)
    tdp.checkpoint.save(tmp_path, job.model, job.optimizer)
    other = Job(ring(3), make=wrapped, every=2)
    with pytest.warns(UserWarning, match="from their average"):
        tdp.checkpoint.load(tmp_path, other.model, other.optimizer)
    then, now = (j.optimizer.inner.state[j.model[0].weight] for j in (job, other))
    torch.testing.assert_close(now["exp_avg_sq"][2], then["exp_avg_sq"].mean(0))
    torch.testing.assert_close(other.weights()[2], job.weights().mean(0))
    assert other.run(1).optimizer.steps == now["step"] == 11


def adam():
    return optim.Adam(nn.Linear(2, 2).parameters())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tdp.Decentralized(adam(), every=0), "every must be .* at least 1"),
        (lambda: tdp.Decentralized(adam(), every=2.5), "every must be"),
        (lambda: tdp.Decentralized(adam(), outer_momentum=1), "below 1"),
        (lambda: tdp.Decentralized(adam(), rounds="many"), "auto"),
        (lambda: tdp.Decentralized(adam(), compile="yes"), "compile must be"),
        (lambda: tdp.Decentralized(adam(), ring()), "Replicas"),
        (lambda: tdp.Decentralized(optim.Adam), "Build one first"),
        (lambda: tdp.Decentralized(optim.LBFGS(network().parameters())), "several gradients"),
        (lambda: tdp.Decentralized(Job().optimizer), "DProx, which gossips by itself"),
        (lambda: tdp.Decentralized(tdp.Decentralized(adam())), "gossips by itself"),
        (
            lambda: Job(make=wrapped).optimizer.load_state_dict(
                Job(make=wrapped, every=3).optimizer.state_dict()
            ),
            "every 3",
        ),
    ],
)
def test_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
