"""Workers that accept no connections. Each announces a port at which nobody answers."""

import contextlib
import socket
import struct
import time
from unittest import mock

import pytest
import torch

import torchdprox as tdp
from tests.elastic.cluster import free_address, wait_until
from tests.elastic.test_streaming import Site, assert_united, train
from tests.elastic.threads import SECRET, step, threaded
from torchdprox.elastic import fetching, relay
from torchdprox.elastic.credentials import Credentials
from torchdprox.elastic.listener import Listener
from torchdprox.elastic.port import Port
from torchdprox.elastic.protocol import Refused
from torchdprox.elastic.services import Services, dial
from torchdprox.gossip.transports.base import in_background


@pytest.fixture(params=["drops"])
def closed(request):
    """Return a function that gives the options of a worker behind a firewall."""
    with socket.socket() as wall:
        wall.bind(("127.0.0.1", 0))
        if request.param == "drops":
            wall.listen(128)
        yield lambda: {"bind": free_address(), "announce": f"127.0.0.1:{wall.getsockname()[1]}"}


def start_together(run, options, **common):
    common = {"family": tdp.topology.complete, "initial_workers": len(options)} | common
    return [run.threads.submit(run.join, name, **common | own) for name, own in options.items()]


@pytest.mark.parametrize("closed", ["drops", "refuses"], indirect=True)
def test_one_reachable_end_is_enough(closed, credentials):
    with threaded(credentials) as run:
        started = start_together(run, {"a": {}, "b": closed(), "c": {}})
        assert run.step(*(each.result(60) for each in started)) == [["a", "b", "c"]] * 3


@pytest.mark.parametrize("is_secured", [True, False])
def test_the_relay_joins_two_closed_workers_and_sees_only_cipher(is_secured, closed, credentials):
    passed, pump = bytearray(), relay._pump

    def tapped(source, sink):
        def recv_into(buffer):
            passed.extend(buffer[: (received := source.recv_into(buffer))])
            return received

        with mock.patch.object(relay, "interrupt"):
            pump(mock.Mock(wraps=source, recv_into=recv_into), sink)

    with (
        mock.patch.object(relay, "_pump", tapped),
        threaded(credentials if is_secured else None, relay=True) as run,
    ):
        started = start_together(run, {"a": closed(), "b": closed()})
        assert run.step(*(each.result(60) for each in started)) == [["a", "b"]] * 2
    assert len(passed) > 64 * 4
    assert (struct.pack("f", SECRET) * 2 in passed) != is_secured


def test_the_relay_serves_nobody_else(credentials):
    own = Credentials(credentials)
    with threaded(credentials, relay=True) as run:
        run.pair()
        with pytest.raises(Refused, match="credentials"):
            dial(run.coordinator.address, None, "relay", 30, "a token")
        guesses = [
            run.threads.submit(relay.relayed, run.coordinator.address, own, "x", 30, calls=calls)
            for calls in (True, False)
        ]
        assert all(isinstance(guess.exception(60), OSError) for guess in guesses)
    with threaded(credentials) as run, pytest.raises(Refused, match="does not serve 'relay'"):
        dial(run.coordinator.address, own, "relay", 30, "a token")


def test_the_relay_holds_back_a_sender_whose_receiver_does_not_read():
    listener = Listener("127.0.0.1:0", None, Services(relay=relay.Relay(lambda token: True)))
    in_background(listener.serve_forever)
    arguments = f"127.0.0.1:{listener.port}", None, "token", 30
    with contextlib.closing(listener):
        far = in_background(lambda: relay.relayed(*arguments, calls=False))
        with relay.relayed(*arguments, calls=True) as sender, far.result(30) as receiver:
            sender.settimeout(1)
            with pytest.raises(TimeoutError):
                sender.sendall(bytes(1 << 27))
            assert receiver.recv(3) == bytes(3)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_without_a_relay_only_who_cannot_be_linked_leaves(closed, recwarn):
    with threaded() as run:
        a, b = start_together(run, {"a": closed(), "b": {}}, timeout=1)
        a, b = a.result(60), b.result(60)
        late = run.threads.submit(
            run.join, "c", family=tdp.topology.complete, timeout=1, **closed()
        )
        wait_until(lambda: a.communicator._is_called() and b.communicator._is_called())
        assert run.step(a, b) == [["a", "b"]] * 2
        with pytest.raises(tdp.GossipError, match=r"c has left.*neither it nor a.*--relay"):
            late.result(60)
    assert any("Left out c, since it and a" in str(each.message) for each in recwarn)


@pytest.mark.slow
def test_founders_that_cannot_be_linked_leave_one_of_them_in_the_run(closed):
    with threaded() as run:
        options = {"a": {}, "b": closed(), "c": closed()}
        started = start_together(run, options, timeout=1, patience=10)
        errors = [each.exception(60) for each in started]
        assert [str(error).count("--relay") for error in errors if error] == [1]
        going_on = [each.result() for each in started if not each.exception()]
        assert [len(members) for members in run.step(*going_on)] == [2, 2]


@pytest.mark.slow
def test_a_closed_newcomer_fetches_from_closed_members(closed, credentials):
    fetched, fetch = [], fetching.Fetch.run

    def noting(self, name):
        fetch(self, name)
        fetched.extend(map(len, self.copies.values()))

    with threaded(credentials, relay=True) as run, mock.patch.object(fetching.Fetch, "run", noting):
        gossip = run.gossip
        run.gossip = lambda *arguments, **options: gossip(*arguments, **options | closed())
        a, b = run.threads.map(lambda name: Site(run, name, None, "int2", torch.float32, 2), "ab")
        train(run, [a, b], 10)
        joining = run.threads.submit(Site, run, "c", None, "int2", torch.float32)
        wait_until(lambda: a.gossip._is_called() and b.gossip._is_called())
        going_on = run.threads.map(lambda site: site.train(30), [a, b], timeout=60)
        joining.result(60).train(30)
        list(going_on)
        assert_united([a, b, joining.result()], balanced=1e-3)
    assert len(fetched) == 2
    assert min(fetched) > 0


def test_initial_workers_start_together_and_may_go_on_alone():
    with threaded() as run:
        first = run.threads.submit(run.join, "a", initial_workers=2)
        wait_until(lambda: run.coordinator.board.workers())
        with pytest.raises(TimeoutError):
            first.result(0.5)
        run.join("b", initial_workers=2).communicator.leave()
        with pytest.warns(RuntimeWarning, match="Lost b"):
            wait_until(lambda: step(first.result(60)) == ["a"])


def test_a_worker_learns_why_its_only_peer_was_refused(recwarn):
    with threaded() as run:
        other = {"x": torch.zeros(7, requires_grad=True)}
        started = start_together(run, {"a": {}, "b": other}, patience=2)
        waited, refused = (str(each.exception(60)) for each in started)
    assert "b was refused" in refused
    assert "only 1 of the 2 workers needed are here. Refused b" in waited
    assert "(64,) here, (7,) there" in waited
    assert any("a waits for more workers" in str(each.message) for each in recwarn)


def test_founders_wait_for_the_majority_before_they_refuse_one(recwarn):
    with threaded() as run:
        a, b = start_together(
            run, {"a": {"x": torch.zeros(7, requires_grad=True)}, "b": {}}, initial_workers=3
        )
        wait_until(lambda: any("a differs in" in str(each.message) for each in recwarn))
        c = run.threads.submit(run.join, "c", family=tdp.topology.complete, initial_workers=3)
        assert "a was refused" in str(a.exception(60))
        d = run.threads.submit(run.join, "d", family=tdp.topology.complete)
        assert run.step(b.result(60), c.result(60), d.result(60)) == [["b", "c", "d"]] * 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_founder_that_reaches_nobody_leaves_even_if_it_is_the_first():
    def reach(port, peer, address, seconds):
        ids[port._contact.status.name] = port._contact.status.id
        wait_until(lambda: "a" in ids)
        if ids["a"] not in (peer, port._contact.status.id):
            return usual(port, peer, address, seconds)
        time.sleep(seconds)
        raise ConnectionError("timed out")

    ids, usual = {}, Port._reach
    with mock.patch.object(Port, "_reach", reach), threaded() as run:
        a, b, c = start_together(run, {"a": {}, "b": {}, "c": {}}, timeout=1)
        assert "--relay" in str(a.exception(60))
        assert run.step(b.result(60), c.result(60)) == [["b", "c"]] * 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_newcomer_that_can_fetch_from_nobody_is_told_of_the_relay(closed):
    with threaded() as run:
        gossip = run.gossip
        run.gossip = lambda *args, **options: gossip(*args, **options | closed() | {"timeout": 1})
        a = Site(run, "a", None, "int2", torch.float32)
        a.train(5)
        joining = run.threads.submit(Site, run, "b", None, "int2", torch.float32)
        wait_until(lambda: a.train(a.optimizer.steps + 1) or joining.done())
        assert "--relay" in str(joining.exception())


def test_links_are_kept_alive(credentials):
    with threaded(credentials) as run:
        gossip = run.pair()[0].communicator
        for link in [*gossip._transport._connections.values(), gossip._contact._socket]:
            assert link.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
            if hasattr(socket, "TCP_KEEPIDLE"):
                assert link.getsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE) < 240


def has_ipv6():
    with contextlib.suppress(OSError), socket.create_server(("::1", 0), family=socket.AF_INET6):
        return socket.has_dualstack_ipv6()
    return False


@pytest.mark.skipif(not has_ipv6(), reason="needs IPv6")
def test_each_family_of_addresses_is_served_as_it_was_bound():
    with threaded(bind="[::]:0") as run:
        port = run.coordinator.address.rpartition(":")[2]
        run.coordinator.address = f"127.0.0.1:{port}"
        a = run.join("a", bind="[::]:0")
        run.coordinator.address = f"[::1]:{port}"
        joining = run.threads.submit(run.join, "b", bind="0.0.0.0:0")
        wait_until(a.communicator._is_called)
        stepping = run.threads.submit(step, a)
        assert step(b := joining.result(60)) == stepping.result(60) == ["a", "b"]
        assert "[" not in b.communicator._group._port.address
