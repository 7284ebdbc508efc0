"""`Sparsity`: the selection against sorting, and what a run delivers."""

import copy
import pickle

import pytest
import torch
from torch import nn

import torchdprox as tdp
from tests.ranks import run_ranks
from tests.training import BOTH, dprox, wrapped
from torchdprox import topology
from torchdprox.prox import L1, NMSparsity, Sparsity, selection

pytestmark = pytest.mark.filterwarnings("ignore:Sparsity will also remove")


@pytest.mark.parametrize("share", [0.001, 0.5, 0.98])
@pytest.mark.parametrize("kind", ["normal", "ties", "mostly zero", "periodic"])
def test_the_selection_equals_a_stable_sort(kind, share):
    values = torch.rand(100_003)
    if kind == "ties":
        values = (values * 5).floor()
    elif kind == "mostly zero":
        values[values < 0.9] = 0
    elif kind == "periodic":  # Whatever the sample sees is large.
        for part in values.split([60_000, 40_003]):
            part[::7] += 10
    count = round(share * len(values))
    expected = torch.zeros(len(values), dtype=torch.bool)
    expected[values.argsort(stable=True)[:count]] = True
    masks = selection._lowest_exactly(values.split([60_000, 40_003]), count)
    assert torch.equal(torch.cat(masks), expected)


def test_on_one_tensor_it_is_the_projection():
    v = torch.randn(6, 8)
    assert torch.equal(Sparsity(0.75, 1)(v, 1.0), tdp.prox.TopK(12)(v, 1.0))
    assert torch.equal(Sparsity(0.5, 1, within=4)(v, 1.0), NMSparsity(2, 4)(v, 1.0))
    rows = Sparsity(0.5, 1, dim="neurons")(v, 1.0)
    assert set(rows.any(1).nonzero()[:, 0].tolist()) == set(v.norm(dim=1).topk(3)[1].tolist())
    assert (Sparsity(0.5, 1).value(rows), Sparsity(0.5, 1).value(v)) == (0, torch.inf)


class Run:
    def __init__(self, make, prox, communicator=None, **options):
        torch.manual_seed(0)
        self.gossip = communicator or tdp.SimulatedGossip(topology.ring(3))
        model = nn.Sequential(nn.Linear(8, 16), nn.Tanh(), nn.Linear(16, 12)).double()
        self.model = model if self.gossip.rank is not None else tdp.Replicas(model, 3)
        groups = tdp.param_groups(self.model, prox)
        self.optimizer = make(groups, 0.02, communicator=self.gossip, **options)

    def train(self, until):
        while (step := self.optimizer.steps) < until:
            inputs = torch.randn(3, 4, 8, generator=torch.Generator().manual_seed(step)).double()
            inputs = inputs if self.gossip.rank is None else inputs[self.gossip.rank]
            self.optimizer.zero_grad()
            (self.model(inputs)[..., :8] - inputs).square().sum().div(8).backward()
            self.optimizer.step()
        return self

    def weights(self):
        rows = self.gossip.local_workers
        return torch.cat([self.model[i].weight.detach().reshape(rows, -1) for i in (0, 2)], 1)

    def zeros(self):
        with self.optimizer.evaluating():
            return (self.weights() == 0).double().mean().item()


@BOTH
@pytest.mark.parametrize("end", [0, 9, 31, 60, 75])
@pytest.mark.slow(sample=7)
def test_any_ending_delivers_exactly_the_share_and_one_mask(make, end):
    run = Run(make, Sparsity(0.9, 60)).train(end)
    run.optimizer.finalize()
    assert (run.weights() == 0).sum(1).tolist() == [288] * 3
    assert (run.weights() == run.weights()[0]).all()


@BOTH
def test_the_share_rises_gradually_and_workers_settle_on_one_mask(make):
    run = Run(make, Sparsity(0.8, 100))
    shares = [run.train(step).zeros() for step in (10, 25, 40, 70, 90)]
    assert shares == pytest.approx([0, 0.4625, 0.7, 0.8, 0.8], abs=0.003)
    with run.optimizer.evaluating():
        zeros = run.weights() == 0
    assert (zeros == zeros[0]).all()


@BOTH
@pytest.mark.slow
def test_a_pruned_weight_that_becomes_useful_returns(make):
    param = torch.zeros(8, requires_grad=True)
    optimizer = make([param], 0.02, prox=Sparsity(0.5, 1000))
    early = torch.tensor([1.0, 1, 1, 1, 0, 0, 0, 0])
    for step in range(1000):
        param.grad = param.detach() - (early if step < 700 else early.roll(1))
        optimizer.step()
    optimizer.finalize()
    torch.testing.assert_close(param.detach(), early.roll(1), atol=0.01, rtol=0)


def classify(make, groups_of, *, norm=nn.Identity, during=lambda model, step: None, runs=1):
    """Return the accuracy of a small classifier after its last run."""
    model = nn.Sequential(nn.Linear(20, 50), norm(50), nn.ReLU(), nn.Linear(50, 4))
    features, start = torch.randn(256, 20), copy.deepcopy(model.state_dict())
    groups, labels = groups_of(model), features[:, :4].argmax(1)
    for _ in range(runs):
        model.load_state_dict(start)
        optimizer = make(groups, 0.05 if make is dprox else 0.01)
        for step in range(200):
            during(model, step)
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(features), labels).backward()
            optimizer.step()
        optimizer.finalize(model, loader=[features])
    return (model.eval()(features).argmax(1) == labels).float().mean()


def test_a_second_run_on_the_same_groups_is_gradual_too():
    assert (
        classify(wrapped, lambda model: tdp.param_groups(model, Sparsity(0.95, 200)), runs=2) > 0.8
    )


def test_a_layer_that_is_frozen_in_mid_run_is_still_pruned_gradually():
    def freeze(model, step):
        model[0].weight.requires_grad_(step < 40)

    assert classify(wrapped, lambda m: tdp.param_groups(m, Sparsity(0.8, 200)), during=freeze) > 0.9


@BOTH
@pytest.mark.slow(sample="first")
def test_neurons_before_batch_norm(make):
    def groups(model):
        return tdp.param_groups(model, layers={"0": Sparsity(0.8, 200, dim="neurons")})

    assert classify(make, groups, norm=nn.BatchNorm1d) > 0.95


@pytest.mark.parametrize("dim", [None, "neurons"])
def test_no_layer_is_emptied(dim):
    model = nn.Sequential(nn.Linear(20, 20), nn.Linear(20, 20))
    with torch.no_grad():
        model[1].weight.mul_(1e-6)
    tdp.DProx(tdp.param_groups(model, Sparsity(0.9, 10, dim=dim)), 0.1).finalize()
    assert model[1].weight.any()
    assert tdp.report.sparsity(model).zeros == 720


@BOTH
@pytest.mark.slow(sample=2)
def test_units_heads_and_two_of_four(make):
    def zeros(**options):
        run = Run(make, Sparsity(0.5, 30, **options)).train(30)
        run.optimizer.finalize()
        assert (run.weights() == 0).double().mean() == pytest.approx(0.5, abs=0.04)
        return [run.model[i].weight[0] == 0 for i in (0, 2)]

    assert all(torch.equal(z.all(1), z.any(1)) for z in zeros(dim="neurons"))
    heads = [z.view(len(z), -1, 2) for z in zeros(dim="inputs", size=2)]
    assert all(torch.equal(z.all((0, 2)), z.any((0, 2))) for z in heads)
    assert all((z.view(-1, 4).sum(1) == 2).all() for z in zeros(within=4))


@pytest.mark.parametrize("options", [{}, {"dim": "neurons"}, {"dim": "inputs", "size": 2}])
def test_uniform_gives_each_tensor_the_share(options):
    model = nn.Sequential(nn.Linear(8, 16), nn.Linear(16, 8), nn.Linear(8, 8))
    model[1].weight.data *= 1e-3 * torch.rand(8, 1) ** 4 * torch.rand(16) ** 4
    tdp.DProx(tdp.param_groups(model, Sparsity(0.75, 10, uniform=True, **options)), 0.1).finalize()
    assert [layer.fraction for layer in tdp.report.sparsity(model).layers] == [0.75] * 3


def test_heads_within_groups_are_the_weakest_of_each_group():
    weight = torch.randn(5, 3, 4, 2) * torch.tensor([1e-3, 1, 10])[:, None, None]
    norms = weight.square().sum((0, 3))
    kept = norms == norms.amax(1, keepdim=True)
    pruned = Sparsity(0.75, 1, size=2, within=4)(weight.flatten(1), 1.0)
    assert torch.equal(pruned, (weight * kept[..., None]).flatten(1))


def test_uniform_shows_only_where_it_is_used():
    usual, uniform = Sparsity(0.5, 10), Sparsity(0.5, 10, uniform=True)
    assert repr(usual) == "Sparsity(fraction=0.5, steps=10, dim=None, size=1, within=None)"
    assert list(usual.to_data()) == ["name", "fraction", "steps", "dim", "size", "within"]
    assert repr(uniform) == repr(usual).replace(")", ", uniform=True)")
    assert usual != uniform
    for operator in (usual, uniform):
        assert tdp.prox.resolve(operator.to_data()) == operator
        assert pickle.loads(pickle.dumps(operator)) == operator


def test_neurons_are_right_for_layers_stored_the_other_way_round():
    model = nn.Sequential(nn.Conv1d(4, 8, 1), nn.ConvTranspose1d(8, 4, 1))
    with pytest.warns(UserWarning, match="1.weight, the last layer"):
        tdp.DProx(tdp.param_groups(model, Sparsity(0.5, 10, dim="neurons")), 0.1).finalize()
    first, second = (layer.weight.flatten(1) == 0 for layer in model)
    assert torch.equal(first.all(1), first.any(1))
    assert torch.equal(second.all(0), second.any(0))
    assert second.any()


@BOTH
@pytest.mark.parametrize("stop", [21, 55])
@pytest.mark.slow(sample=4)
def test_it_resumes_bit_for_bit(make, stop, tmp_path):
    broken, resumed = Run(make, Sparsity(0.8, 60)).train(stop), Run(make, Sparsity(0.8, 60))
    tdp.checkpoint.save(tmp_path, broken.model, broken.optimizer)
    tdp.checkpoint.load(tmp_path, resumed.model, resumed.optimizer)
    assert torch.equal(resumed.train(60).weights(), broken.train(60).weights())


def on_ranks(rank, size):
    gossip = tdp.DistributedGossip(topology.ring(3), timeout=30)
    return [Run(make, Sparsity(0.8, 30), gossip).train(30).weights() for make in (dprox, wrapped)]


def test_ranks_follow_the_simulator():
    for make, *rows in zip((dprox, wrapped), *run_ranks(on_ranks, 3), strict=True):
        torch.testing.assert_close(
            torch.cat(rows), Run(make, Sparsity(0.8, 30)).train(30).weights()
        )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Sparsity(90, 100), r"For 90%, pass 0.9"),
        (lambda: Sparsity(1, 100), r"\[0, 1\)"),
        (lambda: Sparsity(-0.1, 100), r"\[0, 1\)"),
        (lambda: Sparsity(0.5, 0), "steps"),
        (lambda: Sparsity(0.5, 10, size=4), "pass a dim"),
        (lambda: Sparsity(0.6, 10, within=4), "whole number"),
        (lambda: Sparsity(0.5, 10) + L1(0.1), "weight_decay"),
        (lambda: Run(dprox, Sparsity(0.5, 10, dim=1, size=3)), "multiple of 3"),
        (lambda: Run(dprox, Sparsity(0.5, 10, size=4, within=4)), "multiple of 16"),
        (lambda: Run(dprox, Sparsity(0.9, 10, dim=1, size=4)), "empty a layer"),
        (lambda: Run(dprox, Sparsity(0.75, 10, dim=1, size=4, uniform=True)), "up to 0.5"),
    ],
)
def test_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
