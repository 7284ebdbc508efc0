"""`Streaming` with int2 and no options, on the models and mishaps of ordinary training."""

import copy
from functools import partial

import pytest
import torch
from sklearn.datasets import load_diabetes
from torch import nn, optim
from torch.nn.functional import cross_entropy, mse_loss

import torchdprox as tdp
from torchdprox.optim.streaming import outer


def wrap(model, make_inner, size=4, *, attach=True, compression="int2", **options):
    workers = tdp.Replicas(model, size)
    network = tdp.SimulatedAllReduce(size, compression=compression)
    optimizer = tdp.Streaming(make_inner(workers.parameters()), network, **options)
    if attach:
        optimizer.attach(workers)
    return workers, optimizer


def train(optimizer, loss, steps, *, decay=False):
    rate = optimizer.param_groups[0]["lr"]
    for step in range(steps):
        if decay:
            optimizer.param_groups[0]["lr"] = rate * (1 - step / steps)
        optimizer.zero_grad()
        loss(step).backward()
        optimizer.step()
    if isinstance(optimizer, tdp.Streaming):
        optimizer.finalize()


class BagOfWords(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.head = nn.Embedding(500, 64, padding_idx=0), nn.Linear(64, 4)

    def forward(self, tokens):
        return self.head(self.table(tokens).sum(-2))


def texts(*shape):
    """Each label has a hundred words of its own, and a hundred are common to all."""
    labels = torch.randint(4, shape)
    own = torch.randint(100, (*shape, 8)) + 100 * labels[..., None] + 100
    tokens = torch.where(torch.rand(*shape, 8) < 0.4, own, torch.randint(1, 100, (*shape, 8)))
    return nn.functional.pad(tokens, (0, 4)), labels


def test_a_padding_row_stays_zero_and_a_bag_of_words_learns_as_on_one_machine():
    alone = BagOfWords()
    workers, optimizer = wrap(alone, partial(optim.Adam, lr=0.01))
    batches, (tokens, labels) = [texts(4, 16) for _ in range(200)], texts(2000)
    train(
        optimizer,
        lambda t: workers.loss(cross_entropy, workers(batches[t][0]), batches[t][1]),
        200,
        decay=True,
    )
    inner = optim.Adam(alone.parameters(), 0.01)
    train(
        inner,
        lambda t: cross_entropy(alone(batches[t][0]).flatten(0, 1), batches[t][1].flatten()),
        200,
        decay=True,
    )
    assert not workers.table.weight[:, 0].any()
    assert (
        cross_entropy(workers.worker(0)(tokens), labels)
        < cross_entropy(alone(tokens), labels) + 0.03
    )


class Experts(nn.Module):
    def __init__(self, width, stacked):
        super().__init__()
        weights = 0.1 * torch.randn(5, width, width)
        self.weights = nn.Parameter(weights) if stacked else nn.ParameterList([*weights])

    def forward(self, x, gates):
        return torch.einsum("bi,eio,e->bo", x, torch.stack(list(self.weights)), gates)


@pytest.mark.slow(sample=3)
@pytest.mark.parametrize("stacked", [True, False], ids=["one tensor", "a tensor each"])
@pytest.mark.parametrize("width", [8, 32])
def test_each_worker_trains_an_expert_of_its_own_and_the_fifth_stays(width, stacked):
    model, truth, gates = (
        Experts(width, stacked),
        0.3 * torch.randn(4, width, width),
        torch.eye(4, 5),
    )
    workers, optimizer = wrap(model, partial(optim.Adam, lr=0.01))

    def loss(_):
        x = torch.randn(4, 32, width)
        return workers.loss(mse_loss, workers(x, gates), x @ truth + 0.05 * torch.randn_like(x))

    train(optimizer, loss, 300)
    learnt = torch.stack(list(workers.worker(0).weights))
    assert (learnt[:4] - truth).square().mean().sqrt() < 0.015
    assert torch.equal(learnt[4], model.weights[4])


@pytest.mark.parametrize("size", [2, 4])
def test_workers_that_only_decay_an_expert_do_not_clip_its_trainer(size):
    truth, gates = 0.3 * torch.randn(size, 32, 32), torch.eye(size, 5)
    workers, optimizer = wrap(Experts(32, False), partial(optim.SGD, lr=1, weight_decay=1e-4), size)

    def loss(_):
        x = torch.randn(size, 32, 32)
        return workers.loss(mse_loss, workers(x, gates), x @ truth)

    train(optimizer, loss, 300)
    learnt = torch.stack(list(workers.worker(0).weights))
    assert (learnt[:size] - truth).square().mean().sqrt() < 0.03


def test_workers_that_start_apart_do_not_swamp_the_correction_during_warm_up():
    target, param = 0.1 * torch.randn(32, 32), torch.zeros(4, 32, 32, requires_grad=True)
    optimizer = tdp.Streaming(optim.Adam([param]), tdp.SimulatedAllReduce(4, compression="int2"))
    param.data.normal_(0, 0.1)
    for step in range(300):
        optimizer.param_groups[0]["lr"] = 0.003 * min((step + 1) / 100, (300 - step) / 200)
        param.grad = param.detach() - target + 0.05 * torch.randn_like(param)
        optimizer.step()
    assert (param - target).square().mean().sqrt() < 0.01


def test_a_model_that_is_attached_too_late_for_its_defaults_earns_a_warning():
    workers, optimizer = wrap(nn.Embedding(5, 3), optim.Adam, attach=False)
    train(optimizer, lambda _: workers.weight.sum(), 1)
    with pytest.warns(UserWarning, match="attached after the first step"):
        optimizer.attach(workers)


@pytest.mark.parametrize(("size", "compression"), [(1, None), (3, None), (4, "int2")])
def test_zeros_that_a_gradient_mask_keeps_stay_zeros(size, compression):
    layer, kept = nn.Linear(60, 50), torch.rand(50, 60) < 0.2
    layer.weight.data *= kept
    workers, optimizer = wrap(layer, partial(optim.AdamW, lr=0.01), size, compression=compression)
    workers.weight.register_hook(lambda gradient: gradient * kept)
    train(optimizer, lambda _: (workers(torch.randn(size, 8, 60)) - 1).square().sum(), 40)
    assert torch.equal(workers.weight[0] != 0, kept)


@pytest.mark.parametrize("compression", [None, "int2"])
def test_unused_rows_only_decay(compression):
    table = nn.Embedding(64, 100)
    make_inner = partial(optim.AdamW, lr=0.003, weight_decay=0.01)
    workers, optimizer = wrap(table, make_inner, attach=False, compression=compression)
    train(optimizer, lambda _: (workers(torch.randint(13, (4, 8))) - 1).square().sum(), 200)
    decayed = table.weight[13:] * (1 - 0.003 * 0.01) ** 200
    torch.testing.assert_close(workers.weight[0, 13:], decayed, rtol=3e-6, atol=0)


def diabetes(size):
    x, y = (torch.tensor(values).float()[:440] for values in load_diabetes(return_X_y=True))
    x, y = (x - x.mean(0)) / x.std(0), (y - y.mean())[:, None] / y.std()
    return x.view(size, -1, 10), y.view(size, -1, 1)


def fit_diabetes(size, rate, steps, scale=lambda step: 1.0, inner=optim.SGD):
    """Return the loss above the least, when worker 0's is multiplied by `scale`."""
    x, y = diabetes(size)
    workers, optimizer = wrap(nn.Linear(10, 1), partial(inner, lr=rate), size)

    def loss(step):
        losses = workers.losses(mse_loss, workers(x), y)
        return scale(step) * losses[0] + losses[1:].sum()

    train(optimizer, loss, steps)
    ones, flat = nn.functional.pad(x.flatten(0, 1), (0, 1), value=1), y.flatten(0, 1)
    least = mse_loss(ones @ torch.linalg.lstsq(ones, flat).solution, flat)
    return (mse_loss(workers.worker(0)(x), y) - least).item()


@pytest.mark.parametrize(
    ("inner", "rate"),
    [
        (optim.SGD, 0.05),
        (optim.SGD, 0.2),
        (partial(optim.SGD, momentum=0.9), 0.01),
        (optim.Adam, 0.02),
    ],
)
def test_linear_regression_converges_where_one_machine_does(inner, rate):
    assert fit_diabetes(4, rate, 300, inner=inner) < 0.005


@pytest.mark.parametrize("inner", [optim.SGD, optim.Adam])
def test_one_good_worker_of_two_clips_the_others_bad_batch(inner):
    assert fit_diabetes(2, 0.02, 240, lambda step: 1000 if step == 205 else 1, inner) < 0.1


@pytest.mark.parametrize("size", [2, 4])
def test_a_worker_that_was_clipped_for_long_leaves_no_lasting_error(size):
    targets, param = torch.randn(size, 24), torch.zeros(size, 24, requires_grad=True)
    network = tdp.SimulatedAllReduce(size, compression="int2")
    optimizer = tdp.Streaming(optim.SGD([param], 0.1), network, every=4)

    def run(steps, scale):
        for _ in range(steps):
            param.grad = param.detach() - targets
            param.grad[0] *= scale
            optimizer.step()

    with pytest.warns(RuntimeWarning, match="Worker 0 is clipped again and again"):
        run(300, 1000)
    run(500, 1)
    assert (param - targets.mean(0)).abs().max() < 1e-3
    assert optimizer.state[param]["correction"].sum(0).abs().max() < 1e-4


@pytest.mark.parametrize("inner", [optim.SGD, optim.Adam])
def test_a_clamped_scalar_stays_at_its_bound(inner):
    scalar, others = params = [torch.zeros(4, *shape, requires_grad=True) for shape in ((), (9,))]
    optimizer = tdp.Streaming(inner(params, 0.05), tdp.SimulatedAllReduce(4, compression="int2"))
    for step in range(300):
        scalar.grad, others.grad = scalar.detach() - 3, torch.randn(4, 9)
        optimizer.step()
        scalar.data.clamp_(max=1)
        assert step < 100 or (scalar == 1).all()


WEIGHTS = torch.tensor([700.0, 100, 150, 50])


def towards(optimizer, param, targets, steps):
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.03 * (1 - step / steps)
        param.grad = param.detach() - targets + 0.1 * torch.randn_like(param)
        optimizer.step()


@pytest.mark.parametrize("inner", [optim.SGD, optim.Adam])
def test_workers_count_by_their_weights(inner):
    targets, param = torch.randn(4, 20), torch.zeros(4, 20, requires_grad=True)
    network = tdp.SimulatedAllReduce(4, compression="int2")
    optimizer = tdp.Streaming(inner([param]), network, weight=WEIGHTS)
    towards(optimizer, param, targets, 1000)
    optimizer.finalize()
    assert (param - WEIGHTS @ targets / 1000).square().mean().sqrt() < 0.015


@pytest.mark.slow
def test_weights_hold_through_losses_joins_and_a_checkpoint_that_had_others():
    targets, param = torch.randn(4, 20), torch.zeros(4, 20, requires_grad=True)

    def build(weights):
        network = tdp.SimulatedChurn(tdp.topology.complete, 4, compression="int2")
        return tdp.Streaming(optim.SGD([param]), network, every=2, weight=weights)

    def error(weights):
        towards(optimizer, param, targets, 400)
        return (param[1] - weights @ targets / weights.sum()).square().mean().sqrt()

    optimizer = build(WEIGHTS)
    assert error(WEIGHTS) < 0.03
    optimizer.communicator.leave(0)
    assert error(WEIGHTS * torch.tensor([0, 1, 1, 1])) < 0.03
    optimizer.communicator.join(0)
    assert error(WEIGHTS) < 0.03
    state, optimizer = optimizer.state_dict(), build(WEIGHTS.flip(0).tolist())
    optimizer.load_state_dict(state)
    assert error(WEIGHTS.flip(0)) < 0.03


@pytest.mark.parametrize(
    ("size", "weight", "message"),
    [
        (2, [1, 2, 3], "a list of 2"),
        (2, [1, 0], "above 0"),
        (None, [1, 2], "own number"),
        (None, "7", "number"),
    ],
)
def test_bad_weights_are_refused(size, weight, message):
    inner, network = optim.SGD([torch.zeros(2, 2)]), size and tdp.SimulatedAllReduce(size)
    with pytest.raises(ValueError, match=f"weight must .*{message}"):
        tdp.Streaming(inner, network, weight=weight)


@pytest.mark.parametrize("inner", [partial(optim.SGD, momentum=0.9), optim.AdamW])
@pytest.mark.parametrize("operator", [None, tdp.prox.L1(0.01)])
def test_a_group_stands_still_once_its_rate_is_zero(inner, operator):
    paused, other = (torch.zeros(4, 12, 12, requires_grad=True) for _ in range(2))
    network, seen = tdp.SimulatedAllReduce(4, compression="int2"), []
    optimizer = tdp.Streaming(
        inner([{"params": [paused]}, {"params": [other]}], 0.01), network, prox=operator
    )
    for step in range(80):
        optimizer.param_groups[0]["lr"] = 0.01 * (step < 28)
        paused.grad, other.grad = torch.randn(2, 4, 12, 12) - 1
        optimizer.step()
        seen.append(paused.detach().clone())
    assert (torch.stack(seen[28 + 9 :]) == seen[-1][0]).all()
    # The steps that were taken before are averaged, and not amplified.
    assert (seen[-1].mean() - seen[27].mean()).abs() < 0.01 * seen[27].mean()


def test_a_groups_outer_options_take_precedence():
    def run(group, **options):
        torch.manual_seed(0)
        first, second = (torch.zeros(2, 6, 6, requires_grad=True) for _ in range(2))
        inner = optim.SGD([{"params": [first], **group}, {"params": [second]}], 0.1)
        optimizer = tdp.Streaming(inner, tdp.SimulatedAllReduce(2), every=2, **options)
        for _ in range(9):
            first.grad, second.grad = torch.randn(2, 2, 6, 6)
            optimizer.step()
        return first, second

    for name, value in {"outer_lr": 0.7, "outer_momentum": 0, "flatten": False}.items():
        mixed, usual, everywhere = run({name: value}), run({}), run({}, **{name: value})
        assert torch.equal(mixed[0], everywhere[0])
        assert torch.equal(mixed[1], usual[1])
        assert not torch.allclose(mixed[0], usual[0])
    assert torch.equal(run({"outer_lr": 0.7}, outer_lr=1.1)[0], run({}, outer_lr=0.7)[0])
    with pytest.raises(ValueError, match=r"outer_momentum .* below 1"):
        run({"outer_momentum": 1})


class Adapted(nn.Module):
    def __init__(self):
        super().__init__()
        self.base = nn.Linear(12, 20).requires_grad_(False)
        self.narrow, self.widen = nn.Linear(12, 2), nn.Linear(2, 20)


@pytest.mark.parametrize("simulated", [False, True])
def test_the_model_tells_the_kinds_of_parameters_apart(simulated):
    mlp = nn.Sequential(nn.Linear(4, 16), nn.Linear(16, 4))
    layers = {"table": nn.Embedding(9, 4), "experts": Experts(4, True), "conv": nn.Conv1d(4, 4, 3)}
    model = nn.ModuleDict(
        layers | {"adapted": Adapted(), "lora_B": copy.deepcopy(mlp[0]), "mlp": mlp}
    )
    model = tdp.Replicas(model, 3) if simulated else model
    found, usual = outer.defaults([model], int(simulated)), outer.Outer()
    kinds = {name: found.get(param, usual) for name, param in model.named_parameters()}
    assert [name for name in kinds if not kinds[name].flatten] == ["table.weight"]
    assert [name for name in kinds if kinds[name].stacked] == ["experts.weights"]
    adapters = ["adapted.narrow.weight", "adapted.widen.weight", "lora_B.weight", "lora_B.bias"]
    assert [name for name in kinds if not kinds[name].outer_momentum] == adapters
