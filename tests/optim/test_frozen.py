"""`finalize()` names the frozen parameters that it leaves different."""

import warnings

import pytest
import torch
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import torchdprox as tdp
from tests.elastic.threads import threaded
from tests.ranks import run_ranks
from tests.training import BOTH, Job, dprox, network, streaming, wrapped
from torchdprox._shards import local


def named(optimizer, *args, **options):
    """Return the names in the warning of `finalize()`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        optimizer.finalize(*args, **options)
    texts = [str(warning.message).partition("frozen parameters ")[2] for warning in caught]
    return [name for text in texts if text for name in text.partition(", which")[0].split(", ")]


def half_frozen(dtype=torch.float32):
    model = network(dtype)
    model[0].requires_grad_(False)
    return model


@BOTH
@pytest.mark.parametrize("in_groups", [False, True])
def test_a_simulated_workers_frozen_weight_is_named(make, in_groups):
    model = tdp.Replicas(half_frozen(torch.bfloat16), 3)
    trained = model if in_groups else model[2]
    optimizer = make(trained.parameters(), communicator=tdp.SimulatedAllReduce(3))
    optimizer.attach(model)
    assert named(optimizer) == []
    model[0].weight[2, 0, 0] += 1
    before = model[0].weight.clone()
    for choice in None, "mean", {"0.bias": "personal"}:
        assert named(optimizer, buffers=choice) == ["0.weight"]
    for choice in "personal", {"0": "personal"}, {"*.weight": "personal"}:
        assert named(optimizer, buffers=choice) == []
    with pytest.raises(ValueError, match="matches no buffer"):
        optimizer.finalize(buffers={"0.weight": "mean"})
    assert torch.equal(model[0].weight, before)


def test_a_tensor_of_no_module_is_named_by_its_position():
    x, frozen = torch.zeros(2, 3, requires_grad=True), torch.zeros(2, 3)
    optimizer = dprox([x, frozen], communicator=tdp.SimulatedAllReduce(2))
    frozen[1] = 1
    assert named(optimizer) == ["parameter 1 of the optimizer"]


@BOTH
def test_a_weight_that_is_frozen_in_mid_run_is_made_equal(make):
    job = Job(tdp.SimulatedGossip(tdp.topology.path(3)), make=make).run(5)
    job.model[0].requires_grad_(False)
    assert named(job.run(3).optimizer, job.model) == []
    assert (job.weights() == job.weights()[0]).all()


def test_a_layer_that_each_worker_trains_for_itself_may_differ():
    model = tdp.Replicas(network(), 3)
    model[0].weight.requires_grad_(False)
    optimizer = streaming(model[2].parameters(), communicator=tdp.SimulatedAllReduce(3))
    model[0].weight[1] += 1
    assert named(optimizer, model) == ["0.weight"]
    model[0].bias.data[1] += 1
    assert named(optimizer, model) == []


def test_the_rows_of_a_layer_that_simulated_workers_share_are_not_workers():
    model = nn.Sequential(nn.Linear(5, 3).requires_grad_(False), tdp.Replicas(nn.Linear(3, 1), 3))
    optimizer = dprox(model[1].parameters(), communicator=tdp.SimulatedAllReduce(3))
    assert named(optimizer, model) == []


def stored(rank, world_size, with_torchao):
    for make, shift in (dprox, 0), (dprox, rank), (wrapped, rank), (streaming, rank):
        model = half_frozen()
        model[0].weight += shift
        if with_torchao:
            from torchao.quantization import Int8WeightOnlyConfig, quantize_

            quantize_(model[0], Int8WeightOnlyConfig())
        values = torch.arange(4.0) + shift
        kinds = {
            "brain": values.bfloat16(),
            "codes": values.to(torch.uint8),
            "quantised": torch.quantize_per_tensor(values, 0.1, 0, torch.qint8),
            "scalar": values[0],
        }
        for name, tensor in (kinds | {"empty": values[:0], "nan": values * torch.nan}).items():
            model.register_parameter(name, nn.Parameter(tensor, requires_grad=False))
        optimizer = make(model[2].parameters(), communicator=tdp.AllReduce(timeout=30))
        differs = any(optimizer.communicator.gather(shift))
        assert named(optimizer, model) == [*kinds, "0.weight"] * differs


@pytest.mark.parametrize("with_torchao", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_every_rank_names_them_however_they_are_stored(with_torchao):
    run_ranks(stored, 2, with_torchao)


def sharded(rank, world_size):
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("gossip", "machine"))
    model = fully_shard(half_frozen(), mesh=mesh["machine"])
    gossip = tdp.AllReduce(group=mesh.get_group("gossip"), timeout=30)
    optimizer = streaming(model[2].parameters(), communicator=gossip)
    assert named(optimizer, model) == []
    local(model[0].bias).add_(rank == 3)
    assert named(optimizer, model) == ["0.bias"]


def test_a_shard_is_compared_with_the_same_shard():
    run_ranks(sharded, 4)


@pytest.mark.parametrize("make", [dprox, streaming])
def test_elastic_workers_name_them(make):
    def work(name, model):
        optimizer = make(model[2].parameters(), communicator=run.gossip(name, min_workers=2))
        optimizer.finalize(model)

    models = half_frozen(), half_frozen()
    models[1][0].weight += 1
    with threaded() as run, pytest.warns(RuntimeWarning) as caught:
        list(run.threads.map(work, "ab", models, timeout=60))
    assert sum("frozen parameters 0.weight," in str(each.message) for each in caught) == 2
