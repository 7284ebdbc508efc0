"""`Sparsity` ranks without units, and says which target holds after loading."""

import copy
import warnings

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)
from torch.nn.functional import cross_entropy

import torchdprox as tdp
from tests.checkpoint.test_fixtures import FIXTURES, JOBS
from tests.checkpoint.test_resume import load
from tests.prox.test_sparsity import Run
from tests.training import BOTH, dprox, same_data, streaming, wrapped
from torchdprox.prox import L1, Sparsity


def train(optimizer, loss, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


KINDS = [{}, {"dim": "inputs"}, {"dim": "inputs", "size": 2}, {"within": 4}, {"uniform": True}]


@BOTH
@pytest.mark.parametrize("options", KINDS, ids=str)
@pytest.mark.slow(sample=7)
def test_rescaling_a_layer_changes_no_mask(make, options):
    def zeros(scale, steps):
        torch.manual_seed(0)
        layers = [nn.Linear(16, 16, bias=False).double() for _ in range(3)]
        model, inputs = nn.Sequential(*layers), torch.randn(32, 16).double()
        layers[0].weight.data *= scale
        layers[1].weight.data /= scale
        # At any real rate, the optimizer itself would treat the two models differently.
        optimizer = make(tdp.param_groups(model, Sparsity(0.5, 10, **options)), 1e-30)
        train(optimizer, lambda: (model(inputs) - inputs).square().mean(), steps)
        optimizer.finalize()
        return torch.stack([layer.weight == 0 for layer in layers])

    for steps in (0, 1, 5):  # With no gradient, with no mask, and in mid-ramp.
        assert torch.equal(zeros(1, steps), zeros(1024, steps))


@pytest.mark.parametrize("options", KINDS[:4], ids=str)
def test_large_weights_on_faint_inputs_go_first(options):
    layer = nn.Linear(16, 12)
    faint = torch.arange(16) % 4 < 2
    layer.weight.data = torch.where(faint, 3.0, 1.0).repeat(12, 1)
    inputs, targets = torch.randn(512, 16) * torch.where(faint, 1e-3, 1), torch.randn(512, 12)
    optimizer = wrapped(tdp.param_groups(layer, Sparsity(0.5, 100, **options)), 1e-6)
    train(optimizer, lambda: (layer(inputs) * targets).square().mean(), 3)
    optimizer.finalize()
    assert torch.equal(layer.weight == 0, faint.expand(12, 16))


@BOTH
def test_an_embedding_does_not_take_the_whole_budget(make):
    model = nn.Sequential(nn.Embedding(1000, 32), nn.Linear(32, 64), nn.ReLU())
    model.extend([nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10)])
    labels = model[0].weight[:, :10].argmax(1)
    optimizer = make(tdp.param_groups(model, Sparsity(0.5, 100)), 0.1 if make is dprox else 0.01)

    def loss():
        tokens = torch.randint(1000, (128,))
        return cross_entropy(model(tokens), labels[tokens])

    train(optimizer, loss, 100)
    optimizer.finalize()
    assert all(layer.fraction < 0.6 for layer in tdp.report.sparsity(model).layers)
    assert (model(torch.arange(1000)).argmax(1) == labels).float().mean() > 0.9


def test_adam_leaves_the_last_layer_its_weights():
    """Adam makes weights on faint inputs as large as any, and there are many of them."""
    model = tdp.Replicas(nn.Sequential(nn.Linear(200, 32), nn.ReLU(), nn.Linear(32, 4)), 2)
    inputs = torch.randn(2000, 200) * torch.where(torch.arange(200) < 4, 1, 0.02)
    labels = inputs[:, :4].argmax(1)
    shards = labels.argsort().view(2, -1)
    inner = torch.optim.AdamW(tdp.param_groups(model, Sparsity(0.99, 200)), 0.03, weight_decay=0.1)
    optimizer = tdp.Decentralized(inner, tdp.SimulatedAllReduce(2), every=4)

    def loss():
        rows = shards[:, torch.randint(1000, (32,))]
        return model.loss(cross_entropy, model(inputs[rows]), labels[rows])

    train(optimizer, loss, 200)
    optimizer.finalize()
    assert (model.worker(0)(inputs).argmax(1) == labels).float().mean() > 0.9


@BOTH
@pytest.mark.parametrize("dim", [None, "inputs"])
@pytest.mark.slow(sample=4)
def test_weights_that_are_right_stay_though_their_gradient_vanishes(make, dim):
    layer, truth = nn.Linear(40, 10), torch.randn(10, 40).sign() * (torch.arange(40) < 4)
    inputs = torch.randn(100, 40)
    targets = inputs @ truth.T + 0.1 * torch.randn(100, 10)
    optimizer = make(tdp.param_groups(layer, Sparsity(0.9, 200, dim=dim)), 0.03)
    train(optimizer, lambda: (layer(inputs) - targets).square().sum(1).mean(), 200)
    optimizer.finalize()
    assert torch.equal(layer.weight != 0, truth != 0)


def test_under_streaming_all_workers_evaluate_one_model_between_choices():
    run = Run(streaming, Sparsity(0.8, 100)).train(27)
    with run.optimizer.evaluating():
        assert (run.weights() == run.weights()[0]).all()


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("released", [False, True])
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_distributed_checkpoints_load_with_either_ranking(released, flat, tmp_path):
    old, new = JOBS[2]["sparsity"](), JOBS[2]["sparsity"]()
    old = load(old, FIXTURES / "format-2" / "sparsity") if released else old.run(5)
    assert old.optimizer.state_dict()["format_version"] == (2 if released else 3)
    options = StateDictOptions(flatten_optimizer_state_dict=flat)
    saved, loaded = (
        {"optimizer": get_optimizer_state_dict(job.model, job.optimizer, options=options)}
        for job in (old, new)
    )
    dcp.save(saved, checkpoint_id=tmp_path)
    dcp.load(loaded, checkpoint_id=tmp_path)
    new.model.load_state_dict(old.model.state_dict())
    set_optimizer_state_dict(new.model, new.optimizer, loaded["optimizer"], options=options)
    new.steps = old.steps
    assert torch.equal(new.run(5).weights(), old.run(5).weights())
    assert same_data(*([j.optimizer.state[p] for p in j.model.parameters()] for j in (old, new)))


@BOTH
@pytest.mark.parametrize("built", [Sparsity(0.75, 20), L1(0.1)], ids=repr)
def test_the_saved_operator_holds_with_a_warning_until_it_is_set(make, built, tmp_path):
    saved, resumed = Run(make, Sparsity(0.5, 20)).train(19), Run(make, built)
    tdp.checkpoint.save(tmp_path, saved.model, saved.optimizer)
    with pytest.warns(UserWarning, match=r"saved operator Sparsity\(fraction=0.5,") as caught:
        tdp.checkpoint.load(tmp_path, resumed.model, resumed.optimizer)
    assert [repr(built) in str(warning.message) for warning in caught] == [True]
    assert torch.equal(resumed.train(22).weights(), saved.train(22).weights())
    resumed.optimizer.param_groups[0]["prox"] = Sparsity(0.75, 20)
    assert resumed.train(25).zeros() == 0.75


def test_an_operator_that_was_not_saved_is_not_dropped_in_silence():
    def build(prox):
        return dprox([torch.ones(2, requires_grad=True)], prox=prox)

    class Own(tdp.prox.Operator):
        def __call__(self, v, step):
            return v

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        build(Own()).load_state_dict(build(Own()).state_dict())
        build({"name": "l1", "weight": 0.1}).load_state_dict(build(L1(0.1)).state_dict())
    with pytest.warns(UserWarning, match="cannot hold, and goes on with None"):
        build(None).load_state_dict(build(Own()).state_dict())


def test_a_tied_head_that_was_saved_along_the_other_axis_is_named():
    model = nn.Sequential(nn.Embedding(8, 8), nn.Linear(8, 8))
    model[1].weight = model[0].weight
    groups = tdp.param_groups(model, Sparsity(0.5, 4, within=4))
    released = wrapped([copy.copy(groups[0]) | {"transposed": [True]}, copy.copy(groups[1])])
    train(released, lambda: model(torch.arange(8)).square().mean(), 5)
    optimizer = wrapped(groups)
    with pytest.warns(UserWarning, match=r"update\(transposed=\[False\], shared_mask=None\)"):
        optimizer.load_state_dict(released.state_dict())
    optimizer.param_groups[0].update(transposed=[False], shared_mask=None)
    train(optimizer, lambda: model(torch.arange(8)).square().mean(), 4)
    assert (model[1].weight.view(-1, 4).count_nonzero(1) <= 2).all()
