"""After `finalize()` all workers hold one model, whatever lives in its buffers."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel

import torchdprox as tdp
from tests.ranks import run_ranks
from tests.training import BOTH, dprox, same_data
from torchdprox.elastic import SimulatedChurn

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore:The delivered", "ignore::DeprecationWarning"
)


class Codebook(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("sums", torch.zeros(2))
        self.register_buffer("counts", torch.zeros((), dtype=torch.int64))
        self.register_buffer("used", torch.zeros(2, dtype=torch.bool), persistent=False)
        self.register_buffer("mask", torch.tensor([0.1, -math.inf], dtype=torch.float64))

    def fill(self, worker):
        """`worker` is a number, or all of them in the simulator."""
        worker = torch.as_tensor(worker)
        self.sums.copy_(worker.unsqueeze(-1) * torch.tensor([1.0, 0.5]) + 1)
        self.counts.copy_(3 * worker + 2)
        self.used.copy_(worker.unsqueeze(-1) >= torch.tensor([1, 2]))


def build(make, gossip):
    torch.manual_seed(0)
    model = nn.ModuleDict({"linear": nn.Linear(2, 2), "norm": nn.BatchNorm1d(2), "vq": Codebook()})
    model = tdp.Replicas(model, 3) if gossip.rank is None else model
    return model, make(model.parameters(), communicator=gossip)


def buffers_of(module):
    return {name: buffer.clone() for name, buffer in module.named_buffers()}


def combining(make, gossip, path):
    model, optimizer = build(make, gossip)
    worker = torch.arange(3) if gossip.rank is None else torch.tensor(gossip.rank)
    model.vq.fill(worker)
    model.norm.running_mean.copy_(worker.unsqueeze(-1))
    own = buffers_of(model)

    def assert_all_hold(sums, counts, used):
        expected = {"sums": sums, "counts": counts, "used": used, "mask": [0.1, -math.inf]}
        for name, buffer in model.vq.named_buffers():
            assert (buffer == torch.tensor(expected[name], dtype=buffer.dtype)).all(), name
        assert (model.norm.running_mean == 1).all()

    with pytest.warns(RuntimeWarning, match=r"buffers vq.sums, vq.counts, vq.used, and.*worker 0"):
        optimizer.finalize()
    assert_all_hold([1, 1], 2, [False, False])
    optimizer.finalize(model, buffers="mean")
    assert_all_hold([2, 1.5], 5, [True, False])
    optimizer.finalize(buffers={"vq.c*": "mean", "vq": 2})
    assert_all_hold([3, 2], 5, [True, True])
    optimizer.finalize(buffers={"vq": "personal", "norm": "personal"})
    assert same_data(buffers_of(model), own)

    optimizer.finalize(buffers=1)
    tdp.checkpoint.save(path, model, optimizer)
    optimizer.train()
    assert same_data(buffers_of(model), own)
    model, optimizer = build(make, gossip)
    tdp.checkpoint.load(path, model, optimizer)
    assert (model.vq.counts == 5).all()
    optimizer.train()
    assert same_data(buffers_of(model), own)


def three():
    return tdp.SimulatedGossip(tdp.topology.ring(3))


@BOTH
def test_buffers_are_combined_as_chosen_and_come_back(make, tmp_path):
    combining(make, three(), tmp_path)


def on_ranks(rank, size, path):
    gossip = tdp.DistributedGossip(tdp.topology.ring(3), timeout=30)
    combining(dprox, gossip, path)

    model, optimizer = build(dprox, gossip)
    with pytest.raises(ValueError, match="loader is empty"):
        optimizer.finalize(model, loader=[] if rank == 1 else [lambda: None])
    with pytest.raises(ValueError, match="ranks differ in\n  buffers"):
        optimizer.finalize(model, buffers=rank)

    model.vq.fill(rank)
    model.vq.register_buffer("cache", torch.zeros(rank))
    model.norm.register_buffer("graph", torch.eye(3)[rank].to_sparse())
    own = buffers_of(model.vq)
    with pytest.warns(RuntimeWarning, match=r"norm.graph, vq.sums.*vq.cache stay different"):
        optimizer.finalize(model)
    assert same_data(buffers_of(model.vq), own)

    model = nn.Sequential(nn.Linear(1, 1), nn.BatchNorm1d(1), nn.BatchNorm1d(1, affine=False))
    model[1].bias.data.fill_(rank)
    model[1].running_mean.fill_(rank)
    optimizer = dprox(model[0].parameters(), communicator=gossip)
    optimizer.finalize(loader=[torch.randn(4, 1)])
    assert model[1].running_mean == rank
    assert len(set(gossip.gather(model[2].running_mean.item()))) == 1


def test_real_ranks_do_the_same_and_fail_together(tmp_path):
    run_ranks(on_ranks, 3, tmp_path)


@pytest.mark.parametrize("fault", ["NaN", "gone"])
def test_all_follow_a_sound_worker(fault):
    churn = SimulatedChurn(tdp.topology.ring, 3)
    model, optimizer = build(dprox, churn)
    model.vq.fill(torch.arange(3))
    if fault == "NaN":
        model.vq.sums[0, 0] = math.nan
    else:
        churn.leave(0)
    with pytest.warns(RuntimeWarning, match="those of worker 1"):
        optimizer.finalize()
    assert model.vq.counts.tolist() == [5, 5, 5]


def test_buffers_that_were_loaded_in_eval_mode_are_kept():
    model, optimizer = build(dprox, three())
    model.vq.fill(torch.arange(3))
    optimizer.finalize(buffers=0)
    model.load_state_dict(model.state_dict() | {"vq.sums": torch.full((3, 2), 9.0)})
    optimizer.train()
    assert (model.vq.sums == 9).all()
    assert model.vq.counts.tolist() == [2, 5, 8]


@pytest.mark.parametrize("choice", ["median", 3, -1, True, {"vq": None}, {"vg": 0}, ["vq"]])
def test_a_bad_choice_is_refused_and_changes_nothing(choice):
    _, optimizer = build(dprox, three())
    with pytest.raises(ValueError, match=r"buffers takes|'vg'.*vq\.sums"):
        optimizer.finalize(buffers=choice)
    assert optimizer.training


def with_personal_layers(make):
    """Layer 1 is each worker's own, layer 2 has no parameters, and layer 3 is frozen."""
    norms = nn.BatchNorm1d(3), nn.BatchNorm1d(3, affine=False), nn.BatchNorm1d(3)
    model = tdp.Replicas(nn.Sequential(nn.Linear(2, 3), *norms), 3)
    model[3].requires_grad_(False)
    shared = make(model[0].parameters(), 1e-3, communicator=three())
    personal = torch.optim.SGD(model[1].parameters(), 0.1)
    batch = torch.randn(3, 8, 2) + torch.arange(3).view(3, 1, 1)

    def step():
        model.zero_grad()
        model(batch).sin().sum().backward()
        shared.step()
        personal.step()

    model[2].eps = 1.0  # Or it would undo layer 1, which would then get no gradient.
    step()
    step()
    return model, shared, batch, step


@BOTH
@pytest.mark.parametrize("fit", [False, True])
@pytest.mark.parametrize("known", ["passed", "attached", "discovered"])
def test_layers_that_another_optimizer_trains_keep_their_statistics(make, known, fit):
    model, optimizer, batch, _ = with_personal_layers(make)
    before = buffers_of(model)
    if known == "attached":
        optimizer.attach(model)
    optimizer.finalize(model if known == "passed" else None, loader=[2 * batch] if fit else None)
    for name, buffer in model.named_buffers():
        if name.startswith("1."):
            assert torch.equal(buffer, before[name])
        elif "running_var" in name:
            assert (buffer == buffer[0]).all()
            assert torch.allclose(buffer[0], before[name].mean(0)) != fit
    optimizer.eval(loader=[3 * batch])
    optimizer.train()
    assert same_data(buffers_of(model), before)


def test_a_layer_that_nobody_trains_is_not_personal():
    model = tdp.Replicas(nn.Sequential(nn.BatchNorm1d(1), nn.Linear(1, 1)), 3)
    model[0].running_mean.copy_(torch.arange(3).view(3, 1))
    optimizer = dprox(model[1].parameters(), communicator=three())
    optimizer.finalize()
    assert (model[0].running_mean == 1).all()
    optimizer.finalize(loader=[torch.arange(6.0).view(3, 2, 1)])
    assert (model[0].running_mean == 2.5).all()


def test_an_attached_moving_average_is_averaged_where_the_model_is():
    model, optimizer, _, step = with_personal_layers(dprox)
    average, frozen = AveragedModel(model), copy.deepcopy(model[0]).requires_grad_(False)
    optimizer.attach(model, average, frozen)
    for _ in range(2):
        step()
        average.update_parameters(model)
    frozen.bias.copy_(torch.arange(3).view(3, 1))
    before = copy.deepcopy(average.state_dict())
    with pytest.warns(RuntimeWarning, match="differ in the buffers bias, and"):
        optimizer.finalize(model)
    assert not frozen.bias.any()
    for name, values in average.module.state_dict().items():
        own = before[f"module.{name}"]
        if name.startswith("1.") or not own.is_floating_point():
            assert torch.equal(values, own)
        else:
            assert (values == values[0]).all()
            torch.testing.assert_close(values[0], own.mean(0))
    optimizer.train()
    assert same_data(dict(average.state_dict()), dict(before))
