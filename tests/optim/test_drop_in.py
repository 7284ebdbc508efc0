"""What training loops do to an optimizer."""

import copy
import gc
import math
import pickle
import warnings
import weakref
from functools import partial

import pytest
import torch
from torch import nn
from torch.optim import AdamW
from torch.optim import lr_scheduler as lrs

import torchdprox as tdp
from tests.training import Job, dprox, network, streaming, wrapped
from torchdprox import prox, topology


def ring(size=4, **options):
    return tdp.SimulatedGossip(topology.ring(size), **options)


@pytest.fixture(params=[dprox, wrapped, streaming])
def make(request):
    return request.param


@pytest.fixture(params=["alone", "simulated"])
def make_job(request, make):
    simulated = request.param == "simulated"
    return lambda **options: Job(ring() if simulated else None, make=make, **options)


SCHEDULERS = {
    "LambdaLR": lambda o: lrs.LambdaLR(o, lambda step: min(1, step / 10)),
    "MultiplicativeLR": lambda o: lrs.MultiplicativeLR(o, lambda step: 0.99),
    "StepLR": lambda o: lrs.StepLR(o, 20),
    "MultiStepLR": lambda o: lrs.MultiStepLR(o, [30, 50]),
    "ConstantLR": lambda o: lrs.ConstantLR(o),
    "LinearLR": lambda o: lrs.LinearLR(o),
    "ExponentialLR": lambda o: lrs.ExponentialLR(o, 0.98),
    "PolynomialLR": lambda o: lrs.PolynomialLR(o, 50),
    "CosineAnnealingLR": lambda o: lrs.CosineAnnealingLR(o, 20),
    "CosineAnnealingWarmRestarts": lambda o: lrs.CosineAnnealingWarmRestarts(o, 20),
    "CyclicLR": lambda o: lrs.CyclicLR(o, 0.001, 0.05, step_size_up=10),
    "OneCycleLR": lambda o: lrs.OneCycleLR(o, 0.05, total_steps=61),
    "SequentialLR": lambda o: lrs.SequentialLR(o, [lrs.LinearLR(o), lrs.StepLR(o, 30)], [5]),
    "ChainedScheduler": lambda o: lrs.ChainedScheduler([lrs.LinearLR(o), lrs.StepLR(o, 30)]),
    "ReduceLROnPlateau": lambda o: lrs.ReduceLROnPlateau(o, patience=15),
}


# In torch 2.6, SequentialLR warns about its own call.
@pytest.mark.filterwarnings("error", "ignore:The epoch parameter")
@pytest.mark.parametrize("name", SCHEDULERS)
@pytest.mark.slow(sample=7)
def test_every_scheduler_trains(name, make):
    job = Job(ring(), make=make)
    scheduler, rates = SCHEDULERS[name](job.optimizer), set()
    before = job.loss().item()
    for _ in range(60):
        job.steps = 0
        job.run(1)
        scheduler.step(*[1.0] * (name == "ReduceLROnPlateau"))
        rates.add(job.optimizer.param_groups[0]["lr"])
    job.steps = 0
    job.optimizer.eval()
    assert job.loss() < 0.8 * before
    assert len(rates) > 1


@pytest.mark.parametrize("make", [dprox])  # An inner optimizer's moments go on changing.
def test_a_zero_rate_changes_nothing_and_does_no_harm(make_job):
    job, unpaused = make_job(), make_job()
    start, rates = job.weights(), [group["lr"] for group in job.optimizer.param_groups]
    for group in job.optimizer.param_groups:
        group["lr"] = 0
    assert torch.equal(job.run(3).weights(), start)
    for group, lr in zip(job.optimizer.param_groups, rates, strict=True):
        group["lr"] = torch.tensor(lr, dtype=torch.float64)
    job.steps = 0
    torch.testing.assert_close(job.run(8).weights(), unpaused.run(8).weights())


def test_closure_hooks_and_gradients(make_job):
    job, calls = make_job(), []
    job.optimizer.register_step_pre_hook(lambda *_: calls.append("pre"))
    job.optimizer.register_step_post_hook(lambda *_: calls.append("post"))

    def closure():
        job.backward()
        calls.append([param.grad.clone() for param in job.model.parameters()])
        return 7

    with torch.no_grad():
        assert job.optimizer.step(closure) == 7
    pre, gradients, post = calls
    assert (pre, post) == ("pre", "post")
    assert all(map(torch.equal, gradients, (param.grad for param in job.model.parameters())))


def test_accumulated_gradients_add_up(make_job):
    whole, halves = make_job(), make_job()
    for _ in range(2):
        (halves.loss() / 2).backward()
    halves.optimizer.step()
    torch.testing.assert_close(halves.weights(), whole.run(1).weights())


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda job: pickle.loads(pickle.dumps(job))])
@pytest.mark.parametrize("compression", [None, "int8"])
def test_a_copy_continues_identically(clone, compression, make):
    gossip = tdp.SimulatedGossip(topology.one_peer_exponential(5), compression=compression)
    job = Job(gossip, make=make).run(5)
    job.optimizer.eval()
    twin = clone(job)
    for each in (job, twin):
        each.optimizer.train()
        each.run(5)
    assert torch.equal(job.weights(), twin.weights())
    assert job.communicator.bytes_sent == twin.communicator.bytes_sent


@pytest.mark.filterwarnings("ignore:optimizer contains a parameter group with duplicate")
@pytest.mark.parametrize("workers", [(), (3,)])
@pytest.mark.parametrize(
    "make", [dprox, *(partial(m, inner=partial(AdamW, fused=True)) for m in (wrapped, streaming))]
)
def test_odd_parameters_follow_plain_ones(workers, make):
    shapes = [(), (0, 3), (2, 3, 4, 5), (200, 200), (7,), (4,)]
    plain = [torch.randn(shape).double().expand((*workers, *shape)).clone() for shape in shapes]
    odd = [param.clone() for param in plain]
    odd[2] = odd[2].transpose(-1, -3).contiguous().transpose(-1, -3)
    odd[3] = odd[3].mT.contiguous().mT
    odd[4] = odd[4].float()
    frozen = odd[5].clone()
    for params, tied in ((plain, []), (odd, odd[2:3])):
        for param in params[:5]:
            param.requires_grad_()
        gossip = ring(3) if workers else None
        optimizer = make(params + tied, 0.05, prox=prox.L1(0.3), communicator=gossip)
        for step in range(6):
            optimizer.zero_grad()
            sum((param - step).square().sum() for param in params).backward()
            optimizer.step()
        optimizer.finalize()
    for actual, expected in zip(odd, plain, strict=True):
        torch.testing.assert_close(actual, expected.to(actual.dtype))
    assert torch.equal(odd[5], frozen)
    assert not odd[2].is_contiguous()


@pytest.mark.parametrize("rows", [10, 20_000])
def test_sparse_gradients_equal_dense_ones(rows, make):
    results = []
    for sparse in (True, False):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Embedding(rows, 4, sparse=sparse), nn.Linear(4, 1))
        optimizer = make(model.parameters(), 0.1, prox=prox.L1(0.01))
        for step in range(4):
            optimizer.zero_grad()
            model(torch.tensor([step, 7, 7])).square().sum().backward()
            optimizer.step()
        results.append(model[0].weight)
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("workers", [(), (2,)])
def test_half_precision_adds_up_updates_too_small_for_it(dtype, workers):
    def run(dtype):
        param = torch.ones(*workers, 3, dtype=dtype, requires_grad=True)
        gossip = ring(2) if workers else None
        optimizer = tdp.DProx([param], 2**-18, prox=prox.Box(0.1, 0.999), communicator=gossip)
        for _ in range(300):
            param.grad = torch.ones_like(param)
            optimizer.step()
        assert {value.dtype for value in optimizer.state[param].values()} == {torch.float32}
        return optimizer.iterates(param).y

    torch.testing.assert_close(run(dtype), run(torch.float32))


def test_a_half_precision_model_is_delivered_feasible(make):
    param = torch.zeros(5, dtype=torch.bfloat16, requires_grad=True)
    optimizer = make([param], 0.1, prox=prox.Box(None, 0.3))
    for _ in range(100):
        param.grad = -torch.ones_like(param)
        optimizer.step()
    optimizer.finalize()
    assert 0.29 < param.max().item() <= 0.3


@pytest.mark.parametrize("how", ["load", "assign"])
def test_weights_loaded_after_construction_are_the_start(make_job, make, how):
    late, early = make_job(), make_job()
    weights = {name: value + 0.1 for name, value in late.model.state_dict().items()}
    early.model.load_state_dict(weights)
    groups = [dict(group) for group in early.optimizer.param_groups]
    early.optimizer = make(groups, 0.05, communicator=early.communicator)
    if how == "load":
        late.model.load_state_dict(weights)
    else:
        for name, param in late.model.named_parameters():
            param.data = weights[name].clone()
    assert torch.equal(late.run(3).weights(), early.run(3).weights())


def test_edits_in_eval_mode_survive_train(make_job):
    job = make_job().run(5)
    expected = job.model[0].weight.detach().clone()
    expected[..., 0] = 5
    with job.optimizer.evaluating(), torch.no_grad():
        job.model[0].weight[..., 0] = 5
    assert torch.equal(job.model[0].weight, expected)


@pytest.mark.parametrize("make", [dprox])  # torch's own optimizers do not allow it.
def test_the_model_may_change_dtype_in_mid_run(make_job):
    job = make_job(dtype=torch.float32).run(3)
    job.model.double()
    expected = make_job().run(6).weights()
    torch.testing.assert_close(job.run(3).weights(), expected, rtol=0, atol=1e-5)


def test_a_changed_shape_is_refused(make):
    job = Job(make=make).run(1)
    job.model[0].bias.data = torch.zeros(3).double()
    with pytest.raises(ValueError, match=r"changed from \(8,\) to \(3,\)"):
        job.optimizer.step()


def test_the_operator_may_change_in_mid_run(make_job):
    job = make_job().run(3)
    job.optimizer.param_groups[2]["prox"] = ("box", {"lower": 0, "upper": 0})
    job.run(1).optimizer.eval()
    assert not job.model[0].bias.any()


def test_cleared_state_starts_afresh():
    job, fresh = Job().run(3), Job()
    fresh.model.load_state_dict(job.model.state_dict())
    fresh.steps = 3
    job.optimizer.state.clear()
    assert torch.equal(job.run(2).weights(), fresh.run(2).weights())


@pytest.mark.slow(sample=4)
def test_eval_and_train(make_job):
    job, undisturbed = make_job().run(151), make_job()
    y, rounds = job.weights(), job.optimizer.communicator.rounds
    with torch.inference_mode():
        job.optimizer.eval()
        delivered = job.weights()
        job.optimizer.eval()
        with job.optimizer.evaluating():
            assert torch.equal(job.weights(), delivered)
    assert (delivered == 0).any()
    assert not torch.equal(y, delivered)
    assert job.optimizer.communicator.rounds == rounds
    with pytest.raises(RuntimeError, match=r"Call optimizer.train\(\)"):
        job.optimizer.step()
    job.optimizer.finalize()
    assert (job.weights() == job.weights()[0]).all()
    job.optimizer.train()
    job.optimizer.train()
    assert torch.equal(job.run(2).weights(), undisturbed.run(153).weights())


@pytest.mark.filterwarnings("ignore:The delivered")
def test_finalize_averages_running_statistics_and_names_other_buffers(make):
    model = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.BatchNorm1d(3, affine=False))
    model.register_buffer("private", torch.zeros(()))
    workers = tdp.Replicas(model, 4)
    workers.private.copy_(torch.arange(4))
    optimizer = make(tdp.param_groups(workers, prox.L1(0.1)), 0.1, communicator=ring())
    workers(torch.randn(4, 6, 2)).sin().sum().backward()
    optimizer.step()
    expected = [workers[index].running_var.mean(0).expand(4, 3) for index in (1, 2)]
    with pytest.warns(RuntimeWarning, match="differ in the buffers private"):
        optimizer.finalize()
    torch.testing.assert_close([workers[1].running_var, workers[2].running_var], expected)
    assert workers.private.tolist() == [0, 0, 0, 0]
    optimizer.train()
    assert workers.private.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("poison", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("on_host", [True, False])
def test_a_bad_gradient_counts_as_zero_on_its_worker_only(poison, on_host, monkeypatch, make):
    monkeypatch.setattr("torchdprox.optim.engine.screening.on_host", lambda _: on_host)
    bad, zeroed = Job(ring(), make=make).run(2), Job(ring(), make=make).run(2)
    bad.model[0].bias.grad[1, 0] = poison
    for param in zeroed.model.parameters():
        param.grad[1] = 0
    with pytest.warns(RuntimeWarning, match="worker 1 is NaN or infinite"):
        bad.optimizer.step()
    zeroed.optimizer.step()
    assert not bad.model[0].bias.grad.isfinite().all()
    assert torch.equal(bad.run(2).weights(), zeroed.run(2).weights())


def nesterov(*args):
    return torch.optim.SGD(*args, 0.9, nesterov=True)


@pytest.mark.parametrize("clip", [False, True])
@pytest.mark.parametrize("pair", [(dprox, nesterov), (wrapped, torch.optim.AdamW)])
def test_grad_scaler_and_autocast_behave_as_with_torchs_own(clip, pair):
    results = []
    for make in pair:
        model = network(torch.float32)
        optimizer, scaler = make(model.parameters(), 0.01), torch.amp.GradScaler("cpu")
        for step in range(6):
            optimizer.zero_grad()
            with torch.autocast("cpu", dtype=torch.bfloat16):
                loss = model(torch.randn(4, 5)).square().mean()
            scaler.scale(loss * (math.inf if step == 2 else 1)).backward()
            if clip:
                scaler.unscale_(optimizer)
                nn.utils.clip_grad_value_(model.parameters(), 0.1)
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                scaler.step(optimizer)
            scaler.update()
        results.append((list(model.parameters()), scaler.get_scale()))
    torch.testing.assert_close(*results, rtol=0, atol=1e-4)


def test_a_compiled_model_trains_alike(make):
    job, plain = Job(make=make), Job(make=make)
    job.model.compile(backend="aot_eager")
    torch.testing.assert_close(job.run(3).weights(), plain.run(3).weights())


def test_two_optimizers_on_one_communicator_each_see_every_round():
    shared = tdp.SimulatedGossip(topology.one_peer_exponential(4))
    first, second = Job(shared), Job(shared)
    for _ in range(4):
        first.run(1)
        second.run(1)
    alone = Job(tdp.SimulatedGossip(shared.topology)).run(4)
    assert torch.equal(first.weights(), alone.weights())
    assert shared.rounds == 8


def test_a_dropped_optimizer_stops_sending():
    job = Job(ring(), overlap=True).run(1)
    dropped = weakref.ref(job.optimizer.state[job.model[0].bias]["offset"])
    job.optimizer = tdp.DProx(job.model.parameters(), 0.1, communicator=job.communicator)
    gc.collect()
    assert dropped() is None
    job.run(2)
