"""Several optimizers on one process group, and several process groups in one job."""

import copy
import warnings
from functools import partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import DeviceMesh, init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor, Shard
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint

import torchdprox as tdp
from tests.ranks import run_ranks
from tests.training import dprox, streaming, wrapped
from torchdprox import prox, topology
from torchdprox._shards import placed_like


def pair(group=None):
    return tdp.DistributedGossip(topology.ring(2), group=group, timeout=30)


def two_optimizers(rank, size):
    def build(group, **options):
        params = [
            [torch.full((n,), v, requires_grad=True) for n in (40_000, 40_000)]
            for v in (1.0, 100.0)
        ]
        return params, [tdp.DProx(own, 0.0, communicator=pair(group), **options) for own in params]

    # Rank 1 leaves a parameter unused, and the two backward passes come in opposite orders.
    params, optimizers = build(None, overlap=True)
    for own in params[:: -1 if rank else 1]:
        sum(param.sum() for param in own[: 2 - rank]).backward()
    for optimizer in optimizers:
        optimizer.step()
    assert [{*torch.cat(own).tolist()} for own in params] == [{1.0}, {100.0}]

    params, optimizers = build(dist.new_group())
    with pytest.raises(tdp.GossipError, match="same order"):
        optimizers[rank].step()
    assert [{*torch.cat(own).tolist()} for own in params] == [{1.0}, {100.0}]

    # Whatever is unused, every message has been posted when backward returns.
    layers = nn.ModuleList(nn.Linear(200, 200) for _ in range(3))
    optimizer = tdp.DProx(layers.parameters(), 0.1, communicator=pair(), overlap=True)
    hidden = layers[0](torch.ones(200))
    checkpoint(layers[1 + rank], hidden, use_reentrant=True).sum().backward()
    with mock.patch.object(dist, "batch_isend_irecv", side_effect=AssertionError):
        optimizer.step()


def test_optimizers_never_mix_their_messages():
    run_ranks(two_optimizers, 2)


def warnings_of(rank, size):
    def count(communicator, wrap):
        model = nn.Linear(2, 2)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = DistributedDataParallel(model) if wrap == "before" else model
            optimizer = dprox(model.parameters(), communicator=communicator)
            model = DistributedDataParallel(model) if wrap == "after" else model
            for _ in range(2):
                model(torch.ones(2)).sum().backward()
                optimizer.step()
        return [str(warning.message)[:22] for warning in caught]

    assert count(None, None) == ["The optimizer has no c"]
    assert count(pair(), "before") == count(pair(), "after") == ["The model is wrapped i"]
    assert count(pair(), None) == count(None, "before") == []


def test_ranks_that_train_apart_or_twice_are_warned_once():
    run_ranks(warnings_of, 2)


def network():
    torch.manual_seed(0)
    # Five rows split unevenly, and a single row leaves one shard empty.
    return nn.Sequential(
        nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 5), nn.Tanh(), nn.Linear(5, 1)
    ).double()


CASES = [
    (dprox, prox.L1(0.01), "fsdp"),
    (dprox, prox.GroupLasso(0.02, dim=1), "fsdp"),
    (wrapped, prox.NuclearNorm(0.02), "fsdp"),
    (wrapped, prox.Sparsity(0.7, 10), "fsdp"),
    (dprox, prox.Sparsity(0.3, 10, dim="inputs"), "tensor"),
    (wrapped, prox.L2Ball(1.0), "tensor"),
    (wrapped, prox.L1(0.01), "ddp"),
    (streaming, prox.GroupLasso(0.02, dim=1), "fsdp"),
    (partial(streaming, flatten=False), prox.Sparsity(0.7, 10), "fsdp"),
    (partial(streaming, clip=None), prox.L1(0.01), "tensor"),  # It clips replicas by themselves.
]


def train(model, optimizer, rows, until):
    while (step := optimizer.steps) < until:
        inputs = rows(torch.randn(2, 4, 4, generator=torch.Generator().manual_seed(step)).double())
        optimizer.zero_grad()
        (model(inputs) - inputs[..., :1]).square().mean(-2).sum().backward()
        yield step
        optimizer.step()


def on_mesh(rank, size, path, third):
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("gossip", "machine"))
    worker, shard = mesh.get_coordinate()

    def build(make, operator, how):
        model = network()
        if how == "fsdp":
            fully_shard(model, mesh=mesh["machine"])
        elif how == "tensor":
            parallelize_module(
                model, mesh["machine"], {"0": ColwiseParallel(), "2": RowwiseParallel()}
            )
        else:
            model = DistributedDataParallel(model, process_group=mesh.get_group("machine"))
        gossip = pair(mesh.get_group("gossip"))
        return model, make(tdp.param_groups(model, operator), communicator=gossip)

    def run(model, optimizer, how, until):
        def rows(inputs):
            return inputs[worker] if how == "tensor" else inputs[worker].chunk(2)[shard]

        for step in train(model, optimizer, rows, until):
            if step == 3 and worker == 1 and (shard or how == "ddp"):  # Only one shard sees it.
                gradient = next(model.parameters()).grad
                getattr(gradient, "_local_tensor", gradient)[0] = torch.nan

    results = []
    for index, (make, operator, how) in enumerate(CASES[third::3]):
        model, optimizer = build(make, operator, how)
        run(model, optimizer, how, 5)
        tdp.checkpoint.save(path / str(index), model, optimizer)
        model, optimizer = build(make, operator, how)
        tdp.checkpoint.load(path / str(index), model, optimizer)
        run(model, optimizer, how, 10)
        optimizer.finalize()
        weights = [getattr(p, "full_tensor", p.clone)().detach() for p in model.parameters()]
        results.append((weights, tdp.report.sparsity(model).zeros))

    sharded = fully_shard(network(), mesh=mesh["machine"])
    with pytest.raises(ValueError, match=r"shard of parameter 0"):
        dprox(sharded.parameters(), communicator=tdp.DistributedGossip(topology.ring(4)))

    norm = DistributedDataParallel(nn.BatchNorm1d(1), process_group=mesh.get_group("machine"))
    optimizer = dprox(norm.parameters(), communicator=pair(mesh.get_group("gossip")))
    norm.module.running_mean.fill_(rank)
    norm.module.register_buffer("codes", torch.tensor(rank))
    optimizer.finalize(buffers={"codes": 1})
    assert (norm.module.running_mean, norm.module.codes) == (1.5, 2)
    optimizer.train()
    assert (norm.module.running_mean, norm.module.codes) == (rank, rank)

    validating_under_fsdp(rank, mesh, (dprox, streaming, wrapped)[third])
    return results


def validating_under_fsdp(rank, mesh, make):
    inputs = torch.randn(4, 8, 4, generator=torch.Generator().manual_seed(0))

    def run(validate):
        torch.manual_seed(0)
        # One rank's shards of the last two layers are empty.
        layers = nn.Linear(4, 6), nn.BatchNorm1d(6), nn.Linear(6, 1), nn.BatchNorm1d(1)
        model = nn.Sequential(*layers)
        model.register_buffer("codes", torch.tensor(rank + 5))
        plain = copy.deepcopy(model).eval()
        fully_shard(model[2], mesh=mesh["machine"], reshard_after_forward=False)
        fully_shard(model, mesh=mesh["machine"])
        gossip = pair(mesh.get_group("gossip"))
        optimizer = make(tdp.param_groups(model, prox.Sparsity(0.5, 4)), communicator=gossip)

        @torch.no_grad()
        def output():
            """The model computes with the weights that its shards hold."""
            result = model.eval()(inputs[0])
            state = dict(zip(names, map(DTensor.full_tensor, params), strict=True)) | dict(
                model.named_buffers()
            )
            plain.load_state_dict(state)
            torch.testing.assert_close(result, plain(inputs[0]))
            model.train()
            return result

        names, params = zip(*model.named_parameters(), strict=True)
        for step in range(4):
            optimizer.zero_grad()
            (model(inputs[rank]) - inputs[rank, :, :1]).square().mean().backward()
            optimizer.step()
            if validate and step < 2:
                output()
                with optimizer.evaluating(loader=[inputs[rank]] if step else None):
                    output()
            elif validate and step == 2:
                optimizer.finalize(buffers="mean")
                output()
                optimizer.train()
        if validate:
            output()
        optimizer.finalize(loader=[inputs[rank]] * (1 + rank % 2), buffers=0)
        assert (tdp.report.sparsity(model).fraction, model.codes) == (0.5, 5)
        return output()

    outputs = [torch.empty(8, 1) for _ in range(4)]
    dist.all_gather(outputs, run(validate=True))
    undisturbed = run(validate=False)
    assert all(torch.equal(output, undisturbed) for output in outputs)


def offloaded(rank, size):
    """The meta device stands in for an accelerator, whose shards FSDP keeps on the host."""
    mesh = DeviceMesh.from_group(dist.group.WORLD, "meta")
    on_device = DTensor.from_local(torch.empty(3, device="meta"), mesh, [Shard(0)])
    param = torch.zeros_like(on_device, device="cpu")
    gradient = placed_like(param, torch.arange(3.0))
    assert gradient.placements == param.placements
    assert param.add_(gradient).to_local().tolist() == [0, 1, 2]


def test_a_gradient_stays_on_the_host_with_its_offloaded_shard():
    run_ranks(offloaded, 1)


@pytest.mark.filterwarnings("ignore:The gradient of worker 1")
@pytest.mark.parametrize("third", [1, 0, 2])
@pytest.mark.slow
def test_a_mesh_follows_two_simulated_workers_through_a_checkpoint(tmp_path, third):
    for (make, operator, how), *ranks in zip(
        CASES[third::3], *run_ranks(on_mesh, 4, tmp_path, third, timeout=200), strict=True
    ):
        model, gossip = tdp.Replicas(network(), 2), tdp.SimulatedGossip(topology.ring(2))
        optimizer = make(tdp.param_groups(model, operator), communicator=gossip)
        for step in train(model, optimizer, lambda inputs: inputs, 10):
            if step == 3:
                model[0].weight.grad[1, 0] = torch.nan
        optimizer.finalize()
        for weights, zeros in ranks:
            expected = [param[0] for param in model.parameters()]
            # `flatten` magnifies rounding in a matrix of low rank.
            tolerance = 1e-9 if make in (dprox, wrapped) else 1e-4
            torch.testing.assert_close(
                weights, expected, rtol=0, atol=tolerance, msg=f"{operator} {how}"
            )
            assert zeros == tdp.report.sparsity(model).zeros
