"""All optimizers on the stand-in for a GPU. It lives in the ranks' processes only."""

import contextlib
import itertools
import threading
import warnings
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn

import torchdprox as tdp
from tests import accelerator
from tests.accelerator import DEVICE, record
from tests.elastic.threads import threaded
from tests.prox.cases import CASES, SHAPE
from tests.ranks import run_ranks
from tests.training import dprox, streaming, wrapped
from torchdprox import prox, topology
from torchdprox._device import Download
from torchdprox._kernels import traced
from torchdprox.elastic import fetching

MAKERS = {"Streaming": streaming, "Decentralized": wrapped, "DProx": dprox}
COMPRESSION = {"Streaming": "int2", "Decentralized": "int4", "DProx": "int8"}
STEPS = 16


def on_stand_in(function, ranks, *arguments):
    return run_ranks(_installed, ranks, function, *arguments, timeout=240)


def _installed(rank, size, function, *arguments):
    accelerator.install()
    result = function(rank, size, *arguments)
    assert not record.faults
    return result


class Job:
    """A model with running statistics, whose data depends only on the worker and the step."""

    def __init__(self, name, device, network, worker, dtype=torch.float32, sparse=False, **options):
        torch.manual_seed(0)
        layers = nn.Linear(12, 24, bias=False), nn.BatchNorm1d(24), nn.Tanh(), nn.Linear(24, 4)
        self.model, self.worker = nn.Sequential(*layers).to(dtype), worker
        if device == DEVICE:
            accelerator.move(self.model)
        groups = tdp.param_groups(
            self.model, prox.Sparsity(0.5, STEPS) if sparse else prox.L1(1e-3)
        )
        self.optimizer = MAKERS[name](groups, 0.01, communicator=network, compile=False, **options)
        self.optimizer.attach(self.model)

    def train(self, until, after_step=lambda: None):
        while self.optimizer.steps < until:
            generator = torch.Generator().manual_seed(100 * self.optimizer.steps + self.worker)
            data = torch.randn(8, 16, generator=generator).add(self.worker).to(self.model[0].weight)
            self.optimizer.zero_grad()
            (self.model(data[:, :12]) - data[:, 12:]).square().mean().backward()
            self.optimizer.step()
            after_step()
        return self

    def delivered(self):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The delivered")
            self.optimizer.finalize()
        return torch.cat([v.flatten().cpu().float() for v in self.model.state_dict().values()])


def assert_alike(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=2e-4)


def breaking_the_rules(rank, size):
    x, refused = torch.ones(3).to(DEVICE), []

    def attempt(action):
        try:
            action()
        except RuntimeError:
            refused.append(action)

    thread = threading.Thread(target=attempt, args=[lambda: x + 1])
    thread.start()
    thread.join()
    for action in (lambda: x + torch.ones(3), x.double, lambda: x.to("cpu", torch.float64)):
        attempt(action)
    assert len(refused) == len(record.faults) == 4
    record.faults.clear()

    record.reset()
    with mock.patch.object(accelerator, "_LATENCY", 0.5):
        download = Download(x * 7)
    assert not download.has_arrived
    assert download.wait()[0].tolist() == [7] * 3
    assert not record.waits
    assert (x.sum().item(), x.tolist(), record.waits.total()) == (3, [1] * 3, 2)


def test_the_stand_in_refuses_and_delays_what_a_gpu_would():
    on_stand_in(breaking_the_rules, 1)


def on_real_ranks(rank, size, name, folder):
    group, ring = dist.new_group(backend="device_only"), topology.ring(size)

    def users_own_all_reduce():
        dist.all_reduce(ones := torch.ones(1).to(DEVICE), group=group)
        assert ones.item() == size

    def job(device, group, compression, is_ring, **options):
        common = {"group": group, "compression": compression, "timeout": 60}
        network = tdp.DistributedGossip(ring, **common) if is_ring else tdp.AllReduce(**common)
        return Job(name, device, network, rank, **options)

    cases = [
        (group, COMPRESSION[name], False, {}),
        (group, None, True, {"sparse": True}),
        (None, COMPRESSION[name], True, {"dtype": torch.bfloat16}),
        (None, COMPRESSION[name], False, {"sparse": True, "dtype": torch.bfloat16}),
    ]
    cases += [(group, None, False, {"offload": True})] * (name != "DProx")
    for index, (own, *network, options) in enumerate(cases):
        expected = job("cpu", None, *network, **options).train(STEPS).delivered()
        first = job(DEVICE, own, *network, **options).train(7, users_own_all_reduce)
        tdp.checkpoint.save(path := Path(folder, str(index)), first.model, first.optimizer)
        unbroken = first.train(STEPS, users_own_all_reduce).delivered()
        assert_alike(unbroken, expected)
        resumed = job(DEVICE, own, *network, **options)
        tdp.checkpoint.load(path, resumed.model, resumed.optimizer)
        assert torch.equal(resumed.train(STEPS).delivered(), unbroken)


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.slow(sample="first")
def test_real_ranks_save_resume_and_match_the_cpu(name, tmp_path):
    on_stand_in(on_real_ranks, 2, name, tmp_path)


def with_a_newcomer(rank, size, name, addresses, options, folder):
    results, fetched, fetch = [], [], fetching.Fetch.run

    def fetching_some(self, *arguments):
        fetch(self, *arguments)
        fetched.append(sum(map(len, self.copies.values())))

    for device, address in zip(("cpu", DEVICE), addresses, strict=True):
        if is_late := rank == size - 1:
            dist.barrier()
        common = {"name": str(rank), "min_workers": 2, "compression": COMPRESSION[name]}
        gossip = tdp.ElasticGossip(topology.complete, address, **common)
        with mock.patch.object(fetching.Fetch, "run", fetching_some):
            job = Job(name, device, gossip, rank, **options).train(6)
        if not is_late:
            dist.barrier()
            gossip.min_workers = size  # So the newcomer comes at the same step in both runs.
        job.train(12)
        tdp.checkpoint.save(Path(folder, str(len(results))), job.model, job.optimizer)
        results.append(job.train(STEPS).delivered())
        gossip.leave()
    assert_alike(*results)
    assert name != "Streaming" or not is_late or fetched[0] == fetched[-1] > 0


@pytest.mark.parametrize("options", [{"sparse": True}, {"dtype": torch.bfloat16}], ids=str)
@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.slow
def test_an_elastic_run_with_a_join_matches_the_cpu(name, options, tmp_path):
    with threaded() as first, threaded() as second:
        addresses = first.coordinator.address, second.coordinator.address
        on_stand_in(with_a_newcomer, 3, name, addresses, options, tmp_path)


def with_every_operator(rank, size, name):
    def delivered(device, operator, workers):
        torch.manual_seed(0)
        shape = (workers, *SHAPE) if workers else SHAPE
        x = nn.Parameter(torch.randn(SHAPE).expand(shape).clone().to(device))
        network = tdp.SimulatedGossip(topology.ring(workers)) if workers else None
        optimizer = MAKERS[name]([x], prox=operator, communicator=network, compile=False)
        optimizer.attach(nn.ParameterList([x]))
        for _ in range(5):
            x.grad = x.detach() - torch.randn(shape).to(device)
            optimizer.step()
        optimizer.finalize()
        return x.detach().cpu()

    for operator, workers in zip(CASES, itertools.cycle([3, 3, 0])):
        assert_alike(delivered(DEVICE, operator, workers), delivered("cpu", operator, workers))


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.slow(sample="first")
def test_every_operator_matches_the_cpu_alone_and_simulated(name):
    on_stand_in(with_every_operator, 1, name)


def llama_shapes(width):
    """The 291 tensors of 32 layers, with grouped-query attention."""
    keys, hidden = width // 4, width * 11 // 4
    attention = [(width, width), (keys, width), (keys, width), (width, width)]
    layer = [*attention, (hidden, width), (hidden, width), (width, hidden), (width,), (width,)]
    return [(8 * width, width), *layer * 32, (width,), (8 * width, width)]


def llama_costs(rank, size, offload, address):
    """Return each usual step's launches and waits, the waits of finalize, and the peak."""
    params = [nn.Parameter(torch.randn(shape).to(DEVICE)) for shape in llama_shapes(64)]
    matrices, norms = ([p for p in params if p.ndim == ndim] for ndim in (2, 1))
    inner = torch.optim.AdamW([{"params": matrices}, {"params": norms, "weight_decay": 0}])
    if address:
        network = tdp.ElasticGossip(topology.complete, address, min_workers=2, compression="int2")
    else:
        network = tdp.AllReduce(group=dist.new_group(backend="device_only"), compression="int2")
    optimizer = tdp.Streaming(inner, network, offload=offload)
    optimizer.attach(nn.ParameterList(params))
    launches, waits, peak = [], [], 0
    for _ in range(17):
        for param in params:
            param.grad = torch.randn_like(param)
        record.reset()
        optimizer.step()
        launches.append(record.launches.total())
        waits += list(record.waits) * (optimizer.steps > 1)
        peak = max(peak, record.peak)
    record.reset()
    averaged, average = [], network.average
    network.average = lambda message: averaged.append(average(message))
    optimizer.finalize()
    optimizer.train()
    peak = max(peak, record.peak) / sum(param.nbytes for param in params)
    return max(launches[9:]), waits, max(record.waits.total(), len(averaged)), peak


@pytest.mark.parametrize("elastic", [False, True])
@pytest.mark.slow
def test_a_llamas_step_is_few_launches_and_no_wait(elastic):
    with threaded() if elastic else contextlib.nullcontext() as run:
        results = on_stand_in(llama_costs, 2, False, run and run.coordinator.address)
    # An elastic worker copies each tile that lands, so that it can undo the landing.
    most_launches, highest_peak = (950, 8.5) if elastic else (700, 8)
    for launches, waits, round_trips, peak in results:
        assert 100 < launches <= most_launches
        assert not waits
        assert round_trips < 60
        assert 6 < peak <= highest_peak


@pytest.mark.slow
def test_offloading_keeps_a_llama_within_six_model_sizes():
    assert all(peak <= 6 for *_, peak in on_stand_in(llama_costs, 2, True, None))


def compiling(rank, size):
    threads = set()

    def uncompiled(function):
        threads.add(threading.current_thread())
        return function

    x = nn.Parameter(torch.zeros(64, 64))
    with mock.patch.object(traced, "_compiled", uncompiled):
        optimizer = streaming(
            [x], communicator=tdp.AllReduce(compression="int8"), compile="inductor"
        )
        for _ in range(4):
            x.grad = torch.randn_like(x)
            optimizer.step()
        optimizer.finalize()
    assert threads == {threading.main_thread()}


def test_only_the_callers_thread_compiles():
    run_ranks(compiling, 2)


def filling(rank, size):
    """Rank 1 steps only while rank 0's device works through a backward pass."""
    x = nn.Parameter(torch.zeros(8, 8).to(DEVICE))
    optimizer = streaming([x], communicator=tdp.AllReduce(), every=2)
    for step in range(3):
        x.grad = torch.randn_like(x)
        if rank and step == 2:
            dist.barrier()
        optimizer.step()

    def work_through(device):
        dist.barrier()
        optimizer.communicator.background.finish()

    if not rank:
        with mock.patch.object(torch.standin, "synchronize", work_through):
            assert len(list(tdp.data.fill_wait(iter(range(5)), optimizer))) == 1
    optimizer.finalize()


def test_fill_wait_lets_the_backward_pass_run_before_it_decides():
    on_stand_in(filling, 2)
