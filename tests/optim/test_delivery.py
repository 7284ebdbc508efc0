"""No wrong model is handed over in silence."""

import copy
import errno
import math
import resource
import signal
import warnings

import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils._python_dispatch import TorchDispatchMode

import torchdprox as tdp
from tests.ranks import run_ranks
from tests.training import BOTH, Job, dprox, same_data, wrapped
from torchdprox import prox, topology


def ring(size=4):
    return tdp.SimulatedGossip(topology.ring(size))


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem, self.first, self.second = (
            nn.Sequential(nn.Conv2d(inputs, 8, 3, padding=1, bias=False), nn.BatchNorm2d(8))
            for inputs in (1, 8, 8)
        )
        self.head = nn.Linear(128, 10)

    def forward(self, images):
        x = nn.functional.max_pool2d(self.stem(images).relu(), 2)
        return self.head((x + self.second(self.first(x).relu())).relu().flatten(1))


def test_statistics_are_fitted_given_a_loader_and_warned_of_without(tmp_path):
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    images, model = images.float().view(-1, 1, 8, 8) / 16, Residual()
    layers = dict.fromkeys(["stem.0", "first.0"], prox.GroupLasso(0.07))
    optimizer = tdp.DProx(tdp.param_groups(model, layers=layers), 0.1)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 300)
    for rows in torch.randint(len(labels), (300, 32)):
        optimizer.zero_grad()
        cross_entropy(model(images[rows]), labels[rows]).backward()
        optimizer.step()
        scheduler.step()
    before, loader = (
        copy.deepcopy(model.state_dict()),
        list(zip(images.split(200), labels.split(200), strict=True)),
    )

    with pytest.warns(RuntimeWarning, match="running statistics"), optimizer.evaluating():
        expected = copy.deepcopy(model)
    torch.optim.swa_utils.update_bn(loader, expected)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        optimizer.finalize(loader=loader)
    torch.testing.assert_close(model.state_dict(), expected.state_dict())
    assert (model.eval()(images).argmax(1) == labels).float().mean() > 0.95

    tdp.checkpoint.save(tmp_path, model, optimizer)
    tdp.checkpoint.load(tmp_path, model, optimizer)
    optimizer.train()
    assert same_data(dict(model.state_dict()), dict(before))


def test_a_layer_that_the_loader_never_reaches_keeps_its_statistics():
    model = nn.ModuleList([nn.BatchNorm1d(2), nn.BatchNorm1d(2)])
    model[1].running_mean.fill_(7)
    dprox(model.parameters()).eval(loader=[lambda: model[0](torch.eye(2))])
    assert [layer.running_mean[0] for layer in model] == [0.5, 7]


def normalised(make, gossip):
    model = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Linear(3, 1))
    model = tdp.Replicas(model, gossip.size) if gossip.rank is None else model
    return model, make(model.parameters(), 1e-4, communicator=gossip)


def after_a_nan_input(make, gossip):
    model, optimizer = normalised(make, gossip)
    for step in range(60):
        inputs = torch.randn(4, 50, 2, generator=torch.Generator().manual_seed(step)) + 9
        inputs[2, 0, 0] = math.nan if step == 58 else 9
        optimizer.zero_grad()
        model(inputs if gossip.rank is None else inputs[gossip.rank]).mean().backward()
        optimizer.step()
    assert model[1].running_var.isfinite().all()
    optimizer.finalize()
    return (
        model.eval()(torch.full((4, 1, 2) if gossip.rank is None else (1, 2), 9.0))
        .abs()
        .max()
        .item()
    )


def nan_input_on_ranks(rank, size):
    return after_a_nan_input(dprox, tdp.DistributedGossip(topology.ring(4), timeout=30))


@pytest.mark.filterwarnings("ignore:The gradient of worker 2")
@BOTH
def test_a_nan_input_spoils_no_statistics(make):
    assert after_a_nan_input(make, ring()) < 1


@pytest.mark.slow
def test_a_rank_whose_statistics_were_reset_is_left_out_of_the_average():
    assert max(run_ranks(nan_input_on_ranks, 4)) < 1


@BOTH
def test_statistics_that_are_not_finite_are_left_out(make):
    model, optimizer = normalised(make, ring())
    model[1].running_mean.copy_(torch.tensor([1, 2, math.inf, 6]).unsqueeze(1))
    with pytest.warns(RuntimeWarning, match="statistics of worker 2"):
        optimizer.finalize()
    assert (model[1].running_mean == 3).all()


@BOTH
@pytest.mark.parametrize("compile", [None, False])
def test_a_nan_weight_is_neither_sent_nor_delivered_nor_saved(make, compile, tmp_path):
    job = Job(ring(64), make=make, compile=compile).run(3)
    good = tdp.checkpoint.save(tmp_path, job.model, job.optimizer, keep=1)
    job.model[0].bias.data[5, 0] = math.nan
    for action in (job.optimizer.step, job.optimizer.eval, job.optimizer.finalize):
        with pytest.raises(tdp.NotFiniteError, match="worker 5 are NaN"):
            action()
    assert job.weights().isnan().sum() == 1
    with pytest.raises(tdp.NotFiniteError, match=r"0\.bias holds NaN"):
        tdp.checkpoint.save(tmp_path, job.model, job.optimizer, keep=1)
    assert list(tmp_path.iterdir()) == [good]


@BOTH
@pytest.mark.parametrize("width", [8, 5000])
@pytest.mark.parametrize("mode", ["train", "eval", "finalize", "checkpoint"])
@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.slow(sample=5)
def test_loaded_weights_are_delivered_as_they_are(make, workers, mode, width, tmp_path):
    job = Job(ring(workers) if workers > 1 else None, make=make, width=width)
    for group in job.optimizer.param_groups:
        group["lr"] /= width / 8
    job.run(12).optimizer.finalize()
    kept, expected = copy.deepcopy(job.model.state_dict()), job.weights()
    job.optimizer.train()
    job.run(5)
    getattr(job.optimizer, mode, int)()
    for name, param in job.model.named_parameters():
        param.data.copy_(kept[name])  # As Lightning does: no version counter notices.
    if mode == "checkpoint":
        tdp.checkpoint.save(tmp_path, job.model, job.optimizer)
        tdp.checkpoint.load(tmp_path, job.model, job.optimizer)
    with job.optimizer.evaluating():
        assert torch.equal(job.weights(), expected)
    job.optimizer.finalize()
    assert torch.equal(job.weights(), expected)


@BOTH
def test_an_edit_is_kept_and_projected_and_the_rest_is_delivered_as_usual(make):
    def delivered(edit):
        param = torch.zeros(6, requires_grad=True)
        optimizer = make([param], 0.1, prox=prox.L1(0.5) + prox.Box(-1, 1))
        for step in range(9):
            param.grad = param.detach() - torch.arange(6) / 5 + (-1) ** step / 4
            optimizer.step()
        param.data[: len(edit)] = torch.tensor(edit)
        optimizer.finalize()
        return param.tolist()

    assert delivered([0.125, 3.0]) == [0.125, 1.0, *delivered([])[2:]]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_loaded_weights_without_a_prox_are_averaged_exactly(dtype):
    job = Job(ring(3), make=wrapped, dtype=dtype).run(6)
    job.model[0].bias.data.copy_(loaded := torch.randn(8).relu().to(dtype))
    job.optimizer.finalize()
    assert (job.model[0].bias == loaded).all()


@BOTH
def test_edits_after_every_step_are_part_of_training(make):
    param = torch.ones(8, requires_grad=True)
    optimizer = make([param], prox=prox.L1(0.5))
    for _ in range(201):
        param.grad = param.detach() - torch.arange(8) // 4 + 0.1 * torch.randn(8)
        optimizer.step()
        param.data.add_(1e-5)
    optimizer.finalize()
    assert (param == 0).tolist() == [True] * 4 + [False] * 4


class Tf32(TorchDispatchMode):
    """Rounds the factors of matrix products to ten bits."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function is torch.ops.aten.addmm_.default:
            args = args[0], *((t.view(torch.int32) & -8192).view(torch.float32) for t in args[1:])
        return function(*args, **(kwargs or {}))


def test_coarse_matrix_products_leave_the_workers_mean_alone():
    values = torch.randn(7, 50)
    with Tf32():
        mixed = tdp.gossip.consensus(values, tdp.SimulatedGossip(topology.star(7)))
    torch.testing.assert_close(mixed.mean(0), values.mean(0), rtol=0, atol=3e-7)


def saving_to_a_full_disk(rank, size, path):
    job = Job(tdp.DistributedGossip(topology.ring(2), timeout=30), width=500).run(1)
    good = tdp.checkpoint.save(path, job.model, job.optimizer, keep=1)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000 if rank else -1, -1))
    with pytest.raises(OSError, match=rf"{errno.EFBIG}.*000002/rank1.pt: File too large"):
        tdp.checkpoint.save(path, job.model, job.optimizer, keep=1)
    job.communicator.gather(None)
    assert list(path.iterdir()) == [good]


@pytest.mark.slow
def test_a_failed_write_is_named_on_every_rank_and_cleaned_up(tmp_path):
    run_ranks(saving_to_a_full_disk, 2, tmp_path)


def test_meta_and_complex_parameters_get_sound_advice():
    with pytest.raises(ValueError, match="to_empty"):
        tdp.DProx([torch.zeros(4, 2, device="meta")], 0.1, communicator=ring())
    with pytest.raises(ValueError, match="view_as_real"):
        prox.L1(0.1)(torch.zeros(2, dtype=torch.cfloat), 1.0)
