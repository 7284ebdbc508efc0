"""Real processes are killed, frozen and started, and the run goes on."""

import copy
import os
import signal
import time
from unittest import mock

import psutil
import pytest
import torch
from torch import nn

import torchdprox as tdp
from tests.elastic.cluster import running, wait_until
from tests.elastic.problem import optimizer_for, problem
from tests.training import same_data
from torchdprox.elastic.sockets import SocketLinks
from torchdprox.gossip.transports import Transport

NAMES = "abcdef"


@pytest.fixture
def cluster(tmp_path, request):
    with running(tmp_path, closed=getattr(request, "param", "open") == "tls") as cluster:
        yield cluster


def problem_of(names):
    return problem([NAMES.index(name) for name in names])


def convex(worker, *, wrap=False, width=6):
    """Return an optimizer, and a closure for this worker's loss. Fresh weights are far off."""
    x = torch.full((width,), 1e6 if worker.name > "d" else 0.0, dtype=torch.float64)
    x = nn.Parameter(x)
    return optimizer_for(x, worker.gossip(), wrap), problem_of(worker.name).closure(x)


def weights(optimizer):
    return optimizer.param_groups[0]["params"][0].detach().clone()


def minimise(worker, wrap=False):
    optimizer, closure = convex(worker, wrap=wrap)
    while worker.goes_on(optimizer):
        if worker.signalled():  # It hangs, with its heartbeat going.
            wait_until(worker.signalled)
        optimizer.step(closure)
        assert weights(optimizer).abs().max() < 10
    optimizer.finalize()
    return weights(optimizer)


def assert_optimal(cluster, names):
    first, *others = cluster.results(names)
    assert problem_of(names).error(first) < 1e-8 < 1e-2 < problem_of("abcde").error(first)
    assert all(torch.equal(first, other) for other in others)


@pytest.mark.parametrize(
    ("cluster", "wrap", "compression", "stall"),
    [("tls", False, None, "freeze"), ("open", True, "int8", "hang")],
    indirect=["cluster"],
)
@pytest.mark.slow
def test_those_who_remain_reach_their_own_optimum(cluster, wrap, compression, stall):
    options = {"timeout": 2, "compression": compression}
    if stall == "freeze":  # Its silence gives it away.
        options |= {"timeout": 600, "patience": 600, "heartbeat_timeout": 2}
    cluster.start("abcd", minimise, wrap, **options)
    cluster.wait_for_group("abcd")
    if cluster.options:  # One port each, which other tests find closed to strangers.
        for process in cluster.processes.values():
            sockets = psutil.Process(process.pid).net_connections()
            assert [s.status for s in sockets].count(psutil.CONN_LISTEN) == 1
    cluster.kill("a")
    cluster.wait_for_group("bcd")
    cluster.send("c", signal.SIGSTOP) if stall == "freeze" else cluster.workers["c"].signal()
    cluster.wait_for_group("bd")
    cluster.start("e", minimise, wrap, **options)
    cluster.wait_for_group("bde")
    cluster.send("c", signal.SIGCONT) if stall == "freeze" else cluster.workers["c"].signal()
    cluster.wait_for_group("bcde")
    cluster.end_after(450 if wrap else 200)
    assert_optimal(cluster, "bcde")
    warned = cluster.outcome("b")[1]
    assert sum(text.startswith("Lost a,") for text in warned) == 1
    assert any(text.startswith("Lost c,") for text in warned)
    assert any("c was left out" in text for text in cluster.outcome("c")[1])
    assert "a is gone" in cluster.log
    assert "+e" in cluster.log


def of_another_shape(worker):
    with pytest.raises(ValueError, match=r"f was refused.*shape of parameter 0.*\(7,\) here"):
        convex(worker, width=7)


def dying_after(is_last):
    """Have this process die once it has completed a swap for which `is_last(sends, kind)`."""
    swap = Transport.swap

    def swap_and_die(transport, sends, receives, kind, during):
        wait = swap(transport, sends, receives, kind, during)
        if is_last(sends, kind):
            wait()
            os._exit(1)
        return wait

    mock.patch.object(Transport, "swap", swap_and_die).start()


def dying_as_a_newcomer(worker, moment):
    if moment == "connecting":
        mock.patch.object(SocketLinks, "connect", side_effect=lambda *_: os._exit(1)).start()
    dying_after(lambda _, kind: kind == "state")
    convex(worker)


@pytest.mark.slow
def test_neither_the_coordinator_nor_a_bad_newcomer_stops_the_run(cluster):
    cluster.start("abcd", minimise)
    cluster.wait_for_group("abcd")
    cluster.start("f", of_another_shape)
    cluster.outcome("f")
    for moment in ("connecting", "taking state"):
        cluster.start("e", dying_as_a_newcomer, moment)
        cluster.processes["e"].join(90)
        assert cluster.processes["e"].exitcode == 1
    cluster.wait_for_group("abcd")
    cluster.kill("coordinator")
    cluster.wait_for_group("abcd", steps=20)
    cluster.send("d", signal.SIGTERM)
    cluster.coordinate()
    cluster.start("e", minimise)
    cluster.wait_for_group("abce")
    cluster.kill("coordinator")
    cluster.end_after(200)
    assert_optimal(cluster, "abce")
    assert any("Refused f" in text for text in cluster.outcome("a")[1])


def network(worker):
    torch.manual_seed(ord(worker.name))
    model = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Linear(4, 1))
    inner = torch.optim.Adam(tdp.param_groups(model, tdp.prox.Sparsity(0.5, 80)), 0.01)
    optimizer = tdp.Decentralized(inner, worker.gossip(), every=4)
    return model, optimizer, torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.99)


def take_step(model, optimizer, scheduler):
    optimizer.zero_grad()
    model(torch.randn(8, 3)).square().mean().backward()
    optimizer.step()
    scheduler.step()


def die_amid_the_next_mean(tensors):
    """As rank 0, die when one worker has been sent the mean of the last of so many tensors."""
    receivers = []

    def is_last(sends, kind):
        if kind == "tree":
            receivers.extend(peer for peer, tensor in sends if tensor.is_floating_point())
        return any(receivers.count(peer) == tensors for peer in receivers)

    dying_after(is_last)


def over_a_range(worker, steps):
    """Save now and then. Worker a dies in a save, b in agreeing on a mask, c in finalize()."""
    model, optimizer, scheduler = network(worker)
    assert tdp.checkpoint.load(worker.folder / "saved", model, optimizer, missing_ok=True) is None
    first, gossip = optimizer.steps, optimizer.communicator
    gossip.min_workers = 1  # It only served to start together.
    assert model[1].num_batches_tracked >= first
    for step in range(first, steps):
        assert optimizer.steps == step
        worker.show(optimizer)
        if step == 32 and "e" not in gossip.members:
            wait_until(gossip._is_called)
        if worker.name == "b" and step == 60:
            die_amid_the_next_mean(tensors=4)  # The sensitivities twice, and two weights.
        take_step(model, optimizer, scheduler)
        assert optimizer.param_groups[0]["lr"] == pytest.approx(0.01 * 0.99 ** (step + 1))
        if optimizer.steps % 10 == 0:
            if worker.name == "a" and optimizer.steps == 20:
                tdp.checkpoint.files.write_manifest = lambda *_: os._exit(1)
            tdp.checkpoint.save(worker.folder / "saved", model, optimizer, {"by": worker.name})
    if worker.name == "c":
        die_amid_the_next_mean(tensors=1)
    optimizer.finalize()
    return first, optimizer.steps, gossip.members, model.state_dict()


def resuming(worker):
    model, optimizer, _ = network(worker)
    extra = tdp.checkpoint.load(worker.folder / "saved", model, optimizer)
    return extra, optimizer.steps


@pytest.mark.parametrize("cluster", ["tls"], indirect=True)
@pytest.mark.slow
def test_a_loop_over_a_range_survives_deaths_in_save_and_finalize(cluster):
    cluster.start("abcdf", over_a_range, 80, min_workers=5)
    wait_until(lambda: cluster.workers["b"].steps > 30 or not cluster.processes["b"].is_alive())
    cluster.start("e", over_a_range, 80)
    d, e, f = cluster.results("def")
    assert d[1:3] == e[1:3] == f[1:3] == (80, ["d", "e", "f"])
    assert 30 < e[0] < 40
    assert same_data(d[3], e[3])
    assert same_data(d[3], f[3])
    assert any("load() did nothing" in text for text in cluster.outcome("e")[1])

    cluster.start("g", resuming)
    result, warned = cluster.outcome("g")
    assert result == ({"by": "c"}, 80)
    assert any("has finished" in text for text in warned)


def until_stranded(worker):
    optimizer, closure = convex(worker)
    model = nn.ParameterList(optimizer.param_groups[0]["params"])
    optimizer.communicator.patience = 2  # Starting may take longer.
    while worker.goes_on(optimizer):
        if worker.signalled():
            optimizer.communicator.leave()
            with pytest.raises(tdp.GossipError, match="has left the run"):
                optimizer.step(closure)
            wait_until(worker.signalled)
        before = weights(optimizer), copy.deepcopy(optimizer.state_dict())
        try:
            optimizer.step(closure)
        except tdp.GossipError as error:
            assert same_data(before, (weights(optimizer), optimizer.state_dict()))
            return str(error), tdp.checkpoint.save(worker.folder / "saved", model, optimizer)


def test_too_few_workers_wait_and_then_raise_with_their_state(cluster):
    cluster.start("ab", until_stranded, min_workers=2)
    cluster.wait_for_group("ab")
    cluster.workers["b"].signal()
    message, saved = cluster.outcome("a")[0]
    assert "only 1 of the 2 workers needed" in message
    assert (saved / "manifest.json").exists()


def unevenly(worker):
    """Worker a is slow while a newcomer waits. At the end, b takes a step more, and c many."""
    optimizer, closure = convex(worker)
    while worker.goes_on(optimizer):
        if worker.signalled():
            time.sleep(2)
        optimizer.step(closure)
    try:
        for _ in range({"b": 1, "c": 10}.get(worker.name, 0)):
            optimizer.step(closure)
    except tdp.GossipError as error:
        return str(error)
    optimizer.finalize()
    return weights(optimizer), optimizer.communicator.members


@pytest.mark.slow
def test_a_slow_worker_stays_and_one_that_is_out_of_step_goes(cluster):
    cluster.start("abc", unevenly, min_workers=3)
    cluster.wait_for_group("abc")
    cluster.workers["a"].signal()
    cluster.start("d", unevenly)
    cluster.wait_for_group("abcd")
    cluster.end_after(30)
    a, b, c, d = cluster.results("abcd")
    assert "c is out of step" in c
    assert a[1] == ["a", "b", "d"]
    assert same_data(a, b)
    assert same_data(a, d)
    assert not any("left out" in text for text in cluster.outcome("a")[1])
