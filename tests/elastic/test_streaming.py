"""`Streaming` keeps one anchor and a balanced correction while its workers change, cheaply."""

import itertools
import logging
import signal
import threading
from collections import Counter
from contextlib import contextmanager
from typing import ClassVar
from unittest import mock

import pytest
import torch
from torch import nn

import torchdprox as tdp
from tests.elastic.cluster import running, wait_until
from tests.elastic.problem import problem
from tests.elastic.threads import threaded
from torchdprox import _wire
from torchdprox.elastic import fetching, rounding
from torchdprox.gossip.transports import Transport

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_a_copy_becomes_the_rounded_values_bit_for_bit(dtype):
    torch.manual_seed(0)
    for scale, change in itertools.product([1e-30, 1.0, 1e30], [1e-7, 1e-2, 10.0]):
        old = (scale * torch.randn(1000) * 10 ** (3 * torch.rand(1000))).to(dtype)
        new = (old + scale * change * torch.randn(1000)).to(dtype)
        new[:256], old[300:400], new[300:400] = old[:256], 0, 0
        finest = rounding.grid_between(new, old)
        for grid in finest, finest.maximum(finest.max()):
            codes = rounding.encode(new, old, grid)
            assert len(codes) == rounding.code_length(grid) <= 512
            assert torch.equal(rounding.decode(old, grid, codes), rounding.rounded(new, grid))
        rounded = rounding.rounded(new, finest)
        assert torch.equal(rounded[:256], new[:256])
        assert not rounded[300:400].any()
        assert (rounded - new).abs().max() <= (new.double() - old.double()).abs().max() / 5
    assert rounding.grid_between(torch.tensor([1]), torch.tensor([2])) is None
    assert rounding.grid_between(torch.tensor([torch.inf]), torch.ones(1)) is None


class Site:
    """A worker on a thread, whose loss pulls towards targets of its own."""

    def __init__(self, run, name, prox, compression, dtype, workers=1, **options):
        generator = torch.Generator().manual_seed(ord(name))
        self.params = [
            nn.Parameter(torch.randn(96, 96, generator=generator).to(dtype)) for _ in range(8)
        ]
        self.targets = [torch.randn(96, 96, generator=generator) for _ in self.params]
        self.gossip = run.gossip(
            name, tdp.topology.complete, compression=compression, min_workers=workers
        )
        inner = torch.optim.Adam(self.params, 0.01)
        self.optimizer = tdp.Streaming(inner, self.gossip, prox=prox, flatten=False, **options)
        self.gossip.min_workers = 1

    def train(self, until):
        while self.optimizer.steps < until:
            for param, target in zip(self.params, self.targets, strict=True):
                param.grad = (param.detach() - target).to(param.dtype)
            self.optimizer.step()

    def state(self, key):
        return torch.stack([self.optimizer.state[param][key] for param in self.params])


def found(run, names, *arguments, **options):
    def build(name):
        return Site(run, name, *arguments, workers=len(names), **options)

    return list(run.threads.map(build, names, timeout=60))


def train(run, sites, until):
    list(run.threads.map(lambda site: site.train(until), sites, timeout=60))


def join_slowly(run, sites, *arguments, **options):
    """Return a newcomer that is ready to join, with a copy that is some steps old."""
    fetched, trained, fetch = threading.Event(), threading.Event(), fetching.Fetch.run

    def slowly(*arguments):
        fetch(*arguments)
        fetched.set()
        trained.wait(60)

    with mock.patch.object(fetching.Fetch, "run", slowly):
        joining = run.threads.submit(Site, run, "A", *arguments, **options)
        assert fetched.wait(60)
    train(run, sites, sites[0].optimizer.steps + 8)
    assert "A" not in sites[0].gossip.members
    trained.set()
    wait_until(lambda: all(site.gossip._is_called() for site in sites))
    return joining


def assert_united(sites, keys=(), *, balanced):
    for key in ("anchor", "outer_velocity", *keys):
        assert all(torch.equal(site.state(key), sites[0].state(key)) for site in sites)
    corrections = torch.stack([site.state("correction") for site in sites])
    # Each piece's owner holds its rounding error until the next exchange.
    errors = [f["error"] for site in sites for f in site.optimizer._memory["fragments"]]
    held = len(sites) * sum(error.square().sum() for error in errors if error is not None) ** 0.5
    assert abs(corrections.sum(0).norm() - held) < balanced * corrections.norm()


@contextmanager
def counting():
    """Count the bytes that all workers send, beside those of the ordinary exchanges."""
    sent, swap, send = Counter(), Transport.swap, _wire.send

    def counted_swap(transport, sends, receives, kind, during):
        if not kind.startswith("stamp") and threading.current_thread().name.startswith(
            "ThreadPool"
        ):
            sent["waiting"] += sum(tensor.nbytes for _, tensor in sends)
        return swap(transport, sends, receives, kind, during)

    def counted_send(value, put):
        send(value, lambda tensor: (sent.update(fetched=tensor.nbytes), put(tensor)))

    wire = mock.Mock(wraps=_wire, send=counted_send)
    with (
        mock.patch.object(Transport, "swap", counted_swap),
        mock.patch.object(fetching, "_wire", wire),
    ):
        yield sent


@pytest.mark.parametrize(
    ("prox", "compression", "dtype", "delay", "keys"),
    [
        (None, None, torch.float64, 3, []),
        (tdp.prox.L1(0.3), "int2", torch.float32, 1, ["subgradient"]),
        (tdp.prox.Sparsity(0.5, 40), "int4", torch.bfloat16, 1, ["pruned", "shared_sensitivity"]),
    ],
    ids=["plain", "L1", "Sparsity"],
)
@pytest.mark.slow(sample="first")
def test_a_loss_and_a_join_are_cheap(prox, compression, dtype, delay, keys, credentials, caplog):
    caplog.set_level(logging.INFO, "torchdprox.elastic")
    exact = 1e-12 if compression is None else 1e-3
    with threaded(credentials if compression == "int2" else None) as run:
        a, b, c, d = found(run, "abcd", prox, compression, dtype, delay=delay)
        model = a.state("anchor").nbytes
        train(run, [a, b, c, d], 18)
        train(run, [b], 19)  # It lands a fragment that the others never will.
        with counting() as sent:
            d.gossip.leave()
            wait_until(a.gossip._is_called)
            train(run, [a, b, c], 30)
        assert 0 < sent["waiting"] < 0.5 * model
        assert_united([a, b, c], keys, balanced=exact)

        with counting() as sent:
            joining = join_slowly(run, [a, b, c], prox, compression, dtype, delay=delay)
            anchor = a.state("anchor")
            going_on = [run.threads.submit(site.train, 48) for site in (a, b, c)]
            newcomer, waiting = joining.result(60), sent["waiting"]
            assert newcomer.optimizer.steps == 38
            assert (newcomer.state("anchor") - anchor).abs().max() < 0.5
            assert not newcomer.optimizer.inner.state[newcomer.params[0]]
            assert torch.equal(torch.stack(newcomer.params), newcomer.state("anchor").to(dtype))
            newcomer.train(48)
            [thread.result(60) for thread in going_on]
        assert model <= sent["fetched"] < 2 * model
        assert waiting < (0.4 if keys else 0.25) * model
        assert_united([newcomer, a, b, c], keys, balanced=exact)
        assert "A joined" in caplog.text


def test_a_newcomer_that_dies_as_the_anchor_is_rounded_leaves_the_others_united():
    swap = Transport.swap
    with threaded() as run:
        sites = found(run, "ab", None, None, torch.float64)
        # As rank 0, it dies before the others may round, and when only one has been told to.
        for messages in 0, 6:
            train(run, sites, sites[0].optimizer.steps + 3)
            left = []

            def dying(transport, sends, receives, kind, during, left=left, messages=messages):
                if transport.name(transport.rank) == "A" and kind == "anchor":
                    left[:] = [messages]
                elif transport.name(transport.rank) == "A" and left:
                    left[0] -= 1
                    if left[0] < 0:
                        raise KeyboardInterrupt
                return swap(transport, sends, receives, kind, during)

            with mock.patch.object(Transport, "swap", dying):
                joining = join_slowly(run, sites, None, None, torch.float64)
                train(run, sites, sites[0].optimizer.steps + 4)
            assert isinstance(joining.exception(60), KeyboardInterrupt)
            assert_united(sites, balanced=1e-12)
            wait_until(lambda: not sites[0].gossip._is_called())


def streaming_for(x, gossip):
    inner = torch.optim.SGD([x], 0.2)
    return tdp.Streaming(inner, gossip, prox=tdp.prox.L1(problem().weight), every=2)


def minimise(worker):
    x = nn.Parameter(torch.full((6,), 1e6 * (worker.name == "e"), dtype=torch.float64))
    optimizer = streaming_for(x, worker.gossip(tdp.topology.complete))
    closure = problem(["abcde".index(worker.name)]).closure(x)
    while worker.goes_on(optimizer):
        optimizer.step(closure)
        assert x.abs().max() < 10
    optimizer.finalize()
    return x.detach()


@pytest.mark.slow
def test_processes_that_are_killed_frozen_and_started_reach_their_optimum(tmp_path):
    options = {"compression": "int2", "heartbeat_timeout": 1.5}
    with running(tmp_path, closed=True) as cluster:
        cluster.start("abcd", minimise, **options)
        cluster.wait_for_group("abcd", steps=10)
        cluster.kill("a")
        cluster.send("c", signal.SIGSTOP)
        cluster.wait_for_group("bd")
        cluster.start("e", minimise, **options)
        cluster.send("c", signal.SIGCONT)
        cluster.wait_for_group("bcde")
        cluster.end_after(400)
        first, *others = cluster.results("bcde")
        assert "e is fetching" in cluster.log
    assert problem([1, 2, 3, 4]).error(first) < 1e-5 < 1e-2 < problem(range(5)).error(first)
    assert all(torch.equal(first, other) for other in others)


def test_simulated_workers_that_come_and_go_reach_their_optimum():
    gossip = tdp.SimulatedChurn(tdp.topology.complete, 5, compression="int2")
    whole = problem(range(5))
    x = torch.zeros(5, 6, dtype=torch.float64, requires_grad=True)
    optimizer = streaming_for(x, gossip)
    events = {11: lambda: gossip.leave(0), 20: lambda: gossip.stall(2, 15)}
    for step in range(250):
        events.get(step, list)()
        x.grad = whole.gradient(x.detach())
        optimizer.step()
    optimizer.finalize()
    assert problem([1, 2, 3, 4]).error(x) < 1e-5 < 1e-2 < whole.error(x)


class WeightedSite:
    """It trains the first row of a table, towards a number of its own."""

    WEIGHTS: ClassVar = {"a": 6.0, "b": 1.0, "c": 3.0, "A": 13.0}

    def __init__(self, run, name, inner, workers=1):
        self.table, self.target = nn.Parameter(torch.ones(2, 256)), "abcA".index(name)
        options = {"compression": "int2", "min_workers": workers}
        self.gossip = run.gossip(name, tdp.topology.complete, **options)
        weight = self.WEIGHTS[name]
        self.optimizer = tdp.Streaming(
            inner([self.table], 0.1), self.gossip, every=2, weight=weight
        )
        self.gossip.min_workers = 1

    def train(self, until):
        while self.optimizer.steps < until:
            self.table.grad = (self.table.detach() - self.target) * torch.eye(2, 1)
            self.optimizer.step()


def test_weights_hold_through_a_loss_and_a_join():
    with threaded() as run:
        a, b, c = run.threads.map(lambda name: WeightedSite(run, name, torch.optim.SGD, 3), "abc")
        train(run, [a, b, c], 21)
        c.gossip.leave()
        train(run, [a, b], 300)
        assert (a.table[0] - 1 / 7).abs().max() < 0.005
        joining = run.threads.submit(WeightedSite, run, "A", torch.optim.SGD)
        wait_until(lambda: a.gossip._is_called() and b.gossip._is_called())
        going_on = run.threads.map(lambda site: site.train(700), [a, b], timeout=60)
        joining.result(60).train(700)
        list(going_on)
        assert (a.table[0] - (1 + 13 * 3) / 20).abs().max() < 0.005


def test_an_unused_row_only_decays_through_a_landing_that_is_undone():
    with threaded() as run:
        a, b, c = run.threads.map(lambda name: WeightedSite(run, name, torch.optim.AdamW, 3), "abc")
        train(run, [a, b, c], 17)
        train(run, [b], 18)
        c.gossip.leave()
        wait_until(a.gossip._is_called)
        train(run, [a, b], 100)
        assert not a.optimizer.state[a.table]["outer_velocity"][1].any()
        assert (a.table[1] - 0.999**100).abs().max() < 0.002
