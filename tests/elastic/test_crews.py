"""Workers of two processes, with DDP or FSDP2 inside."""

import os
import random
import signal

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import torchdprox as tdp
from tests.elastic.cluster import running
from torchdprox.elastic.sockets import SocketLinks

SITES = "abc"


def processes(sites):
    return [f"{site}{lane}" for site in sites for lane in range(2)]


def rows_of(process):
    """Each process has data of its own, and each site another optimum."""
    generator = torch.Generator().manual_seed(processes(SITES).index(process))
    inputs, noise = torch.randn(2, 40, 5, generator=generator, dtype=torch.float64)
    return inputs, SITES.index(process[0]) * inputs[:, :3] + noise[:, :3]


def optimum(sites):
    inputs, targets = map(torch.cat, zip(*map(rows_of, processes(sites)), strict=True))
    return torch.linalg.lstsq(inputs, targets).solution.T


def build(worker, inside, kind, store, prox=None):
    """Three rows make uneven shards."""
    site, lane = worker.name[0], int(worker.name[1])
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    path = f"file://{worker.folder}/{site}-{store}"
    dist.init_process_group("gloo", init_method=path, rank=lane, world_size=2)
    torch.manual_seed(SITES.index(site))
    model = nn.Linear(5, 3, bias=False, dtype=torch.float64)
    if inside == "fsdp":
        fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
    else:
        model = nn.parallel.DistributedDataParallel(model)
    worker.options |= {"name": site, "worker_group": dist.group.WORLD}
    if kind == "DProx":
        gossip = worker.gossip(tdp.topology.complete)
        optimizer = tdp.DProx(model.parameters(), 0.3, 0.5, prox=prox, communicator=gossip)
    else:
        worker.options["compression"] = "int4"
        inner = torch.optim.SGD(model.parameters(), 0.2, momentum=0.2)
        gossip = worker.gossip(tdp.topology.complete)
        optimizer = getattr(tdp, kind)(inner, gossip, prox=prox, every=2)
    optimizer.attach(model)
    return model, optimizer


def step(worker, model, optimizer):
    inputs, targets = rows_of(worker.name)
    optimizer.zero_grad()
    (model(inputs) - targets).square().mean().backward()
    optimizer.step()


def weights(model):
    (weight,) = model.parameters()
    return (weight.full_tensor() if hasattr(weight, "full_tensor") else weight).detach().clone()


def train(worker, inside, kind, store=0):
    model, optimizer = build(worker, inside, kind, store)
    while worker.goes_on(optimizer):
        if worker.signalled():  # Only this lane's links break.
            optimizer.communicator._group.links.close()
        step(worker, model, optimizer)
        both = [None, None]
        dist.all_gather_object(both, (optimizer.steps, weights(model).tolist()))
        assert both[0] == both[1]
    optimizer.finalize()
    return weights(model)


@pytest.mark.parametrize(
    ("inside", "kind", "closed"),
    [
        ("fsdp", "Streaming", True),
        ("ddp", "Streaming", False),
        ("fsdp", "Decentralized", False),
        ("ddp", "DProx", True),
    ],
)
@pytest.mark.slow
def test_a_worker_dies_and_rejoins_as_one(tmp_path, inside, kind, closed):
    def wait_for(sites):
        cluster.wait_for_group(processes(sites), size=len(sites))

    with running(tmp_path, closed=closed) as cluster:
        cluster.start(processes(SITES), train, inside, kind, heartbeat_timeout=2)
        wait_for("abc")
        cluster.workers["b1"].signal()
        wait_for("abc")
        cluster.kill("a1")
        wait_for("bc")
        cluster.processes["a0"].join(60)
        assert cluster.processes["a0"].exitcode is not None
        cluster.start(processes("a"), train, inside, kind, 1, heartbeat_timeout=2)
        wait_for("abc")
        cluster.send("c1", signal.SIGSTOP)
        cluster.send("c0", signal.SIGSTOP)
        wait_for("ab")
        cluster.end_after(120)
        first, *others = cluster.results(processes("ab"))
    assert all(torch.equal(first, other) for other in others)
    assert (first - optimum("ab")).norm() < 0.01 * (optimum("abc") - optimum("ab")).norm()


def train_on_flaky_links(worker, inside, kind):
    draw, post, breaks = random.Random(worker.name), SocketLinks.post, []

    def flaky(links, messages, during):
        if optimizer.steps > max(breaks, default=-9) + 3 and draw.random() < 0.04:
            breaks.append(optimizer.steps)
            links.close()
        return post(links, messages, during)

    model, optimizer = build(worker, inside, kind, 0, tdp.prox.Sparsity(0.4, 40))
    SocketLinks.post = flaky
    while optimizer.steps < 40:
        step(worker, model, optimizer)
    optimizer.finalize()
    return weights(model), len(breaks)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Streaming", "Decentralized"])
@pytest.mark.parametrize("inside", ["fsdp", "ddp"])
def test_single_lanes_that_break_anywhere_leave_one_model(tmp_path, inside, kind):
    with running(tmp_path) as cluster:
        cluster.start(
            processes("ab"), train_on_flaky_links, inside, kind, min_workers=2, patience=15
        )
        models, breaks = zip(*cluster.results(processes("ab")), strict=True)
    assert sum(breaks) > 3
    assert all(torch.equal(models[0], other) for other in models)
    assert (models[0] == 0).sum() == 6


def save_or_resume(worker, inside, store):
    model, optimizer = build(worker, inside, "Streaming", store)
    disk = worker.folder / f"disk-{worker.name[0]}"
    tdp.checkpoint.load(disk, model, optimizer, missing_ok=True)
    first = optimizer.steps
    while optimizer.steps < 12:
        step(worker, model, optimizer)
        if optimizer.steps == 7:
            tdp.checkpoint.save(disk, model, optimizer)
    optimizer.finalize()
    return first, weights(model)


@pytest.mark.parametrize("inside", ["ddp", "fsdp"])
@pytest.mark.slow
def test_workers_resume_from_their_own_disks_or_from_one(tmp_path, inside):
    def run(sites, store):
        cluster.start(processes(sites), save_or_resume, inside, store, min_workers=len(sites))
        return cluster.results(processes(sites))

    with running(tmp_path) as cluster:
        unbroken, resumed, alone = run("ab", 0), run("ab", 1), run("b", 2)
    assert [first for first, _ in unbroken + resumed + alone] == [0] * 4 + [7] * 6
    assert all(torch.equal(unbroken[0][1], other) for _, other in unbroken + resumed)
    assert torch.equal(alone[0][1], alone[1][1])


def with_a_sharded_companion(worker):
    model, optimizer = build(worker, "fsdp", "Streaming", 0)
    companion = fully_shard(nn.Linear(5, 3, bias=False), mesh=init_device_mesh("cpu", (2,)))
    optimizer.attach(companion)
    while worker.goes_on(optimizer):
        step(worker, model, optimizer)
    tdp.checkpoint.save(worker.folder / worker.name[0], model, optimizer)
    companion.weight.data.zero_()
    tdp.checkpoint.load(worker.folder / worker.name[0], model, optimizer)
    return weights(companion)


@pytest.mark.slow
def test_an_attached_object_may_be_sharded(tmp_path):
    with running(tmp_path) as cluster:
        for sites in "a", "ab":
            cluster.start(processes(sites[-1]), with_a_sharded_companion)
            cluster.wait_for_group(processes(sites), size=len(sites))
        cluster.end_after(10)
        first, *others = cluster.results(processes("ab"))
    assert first.all()
    assert all(torch.equal(first, other) for other in others)


def refused(worker):
    with pytest.raises(ValueError, match=r"the number of processes \(2 here, absent there\)"):
        build(worker, "ddp", "DProx", 0)
    model = fully_shard(nn.Linear(5, 3), mesh=init_device_mesh("cpu", (2,)))
    del worker.options["worker_group"]
    with pytest.raises(ValueError, match="worker_group="):
        tdp.DProx(model.parameters(), 0.1, communicator=worker.gossip())


def single(worker):
    model = nn.Linear(5, 3, bias=False, dtype=torch.float64)
    gossip = worker.gossip(tdp.topology.complete)
    optimizer = tdp.DProx(model.parameters(), 0.3, 0.5, communicator=gossip)
    while worker.goes_on(optimizer):
        step(worker, model, optimizer)


def test_all_processes_of_an_unlike_worker_are_refused(tmp_path):
    with running(tmp_path) as cluster:
        cluster.start(["a0"], single)
        cluster.wait_for_group(["a0"])
        cluster.start(processes("b"), refused)
        cluster.results(processes("b"))
        cluster.wait_for_group(["a0"])
