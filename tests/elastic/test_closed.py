"""A run with a name and credentials keeps strangers out, and bears with what they send."""

import contextlib
import os
import random
import socket
import ssl
import struct
import sys
import threading
from concurrent import futures
from types import SimpleNamespace

import pytest
import torch

import torchdprox as tdp
from tests.elastic.cluster import free_address, wait_until
from tests.elastic.threads import SECRET, threaded
from torchdprox.elastic import status
from torchdprox.elastic.__main__ import main
from torchdprox.elastic.board import Board
from torchdprox.elastic.credentials import Credentials, write_new
from torchdprox.elastic.protocol import Refused, Status, split_address
from torchdprox.elastic.services import dial
from torchdprox.gossip.transports.base import in_background

BOTH = [["a", "b"]] * 2


def test_new_credentials_are_private_and_replace_nothing(tmp_path, capsys, monkeypatch):
    file, mask = tmp_path / "run.pem", os.umask(0)
    try:
        main(["--new-credentials", str(file)])
    finally:
        os.umask(mask)
    content = file.read_text()
    assert file.stat().st_mode & 0o777 == 0o600
    with pytest.raises(SystemExit):
        main(["--new-credentials", str(file)])
    assert file.read_text() == content
    monkeypatch.setitem(sys.modules, "cryptography", None)
    with pytest.raises(SystemExit):
        main(["--new-credentials", str(tmp_path / "other.pem")])
    printed = "".join(capsys.readouterr())
    assert "File exists" in printed
    assert "torchdprox[elastic]" in printed
    assert content.splitlines()[1] not in printed
    assert not (tmp_path / "other.pem").exists()


def test_bad_options_are_refused_by_name(credentials, tmp_path):
    content = credentials.read_text()
    for name, text, mode in ("shared", content, 0o640), ("cut", content[:300], 0o600):
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(mode)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        for options, message in [
            ({"credentials": tmp_path / "absent"}, "no credentials file.*--new-credentials"),
            ({"credentials": tmp_path / "shared"}, "chmod 600"),
            ({"credentials": tmp_path / "cut"}, "cannot be read as credentials"),
            ({"credentials": content}, "not its content"),
            ({"credentials": content.encode()}, "not its content"),
            ({"credentials": credentials, "announce": address}, "fixed port"),
            ({"credentials": credentials, "bind": "29521"}, "HOST:PORT"),
            ({"credentials": credentials, "bind": address}, f"cannot listen on {address}"),
            ({"run": ""}, "run must be a name"),
            ({"heartbeat_timeout": 0}, "heartbeat_timeout"),
        ]:
            with pytest.raises(ValueError, match=message) as caught:
                tdp.ElasticGossip(tdp.topology.ring, address, **options)
            assert content.splitlines()[1] not in str(caught.value)


@pytest.mark.parametrize(
    ("mode", "how"), [(0o440, "as it is"), (0o644, "read-only"), (0o644, "another user's")]
)
def test_credentials_whose_mode_cannot_be_changed_are_taken(mode, how, credentials, monkeypatch):
    credentials.chmod(mode)
    if how == "read-only":
        monkeypatch.setattr(os, "statvfs", lambda _: SimpleNamespace(f_flag=os.ST_RDONLY))
    if how == "another user's":
        monkeypatch.setattr(os, "geteuid", lambda: credentials.stat().st_uid + 1)
    assert Credentials(credentials).client.verify_mode == ssl.CERT_REQUIRED


def test_strangers_are_told_why_and_get_no_weights(credentials, tmp_path):
    write_new(tmp_path / "theirs.pem")
    x = torch.zeros(64, requires_grad=True)
    with threaded(credentials) as run:
        pair = run.pair()
        for options, message in [
            ({"credentials": None}, "requires the run's credentials"),
            ({"credentials": tmp_path / "theirs.pem"}, "credentials are not these"),
            ({"run": "theirs"}, "serves the run 'ours', and c belongs to the run 'theirs'"),
            ({"run": None}, "c belongs to a run without a name"),
        ]:
            with pytest.raises(ValueError, match=message):  # Long before its patience ends.
                run.join("c", x, patience=3600, **options)
        assert run.step(*pair) == BOTH
    with threaded(run="pinned") as run:
        with pytest.raises(tdp.GossipError, match="it has no credentials"):
            run.join("c", x, credentials=credentials)
        with pytest.raises(tdp.GossipError, match="serves the run 'pinned'"):
            run.join("c", x)
    assert not x.any()


def test_a_restarted_coordinator_serves_the_run_that_is_under_way():
    board, stranger = Board(), Status("s", "s", run_name="theirs", beating=True)
    board.hear(stranger)
    assert board.hear(Status("a", "a", run="r", term=2, run_name="ours", beating=True)).beating == 1
    for term in 0, 5:
        with pytest.raises(Refused, match="serves the run 'ours'"):
            board.hear(Status("s", "s", term=term, run_name="theirs"))


def connect(address):
    return socket.create_connection(split_address(address), 30)


def answer_to(data, address, context=None):
    """Return all that a port sends before it hangs up."""
    received = b""
    with (
        contextlib.suppress(ConnectionError, ssl.SSLError),
        connect(address) as plain,
        context.wrap_socket(plain) if context else plain as connection,
    ):
        connection.sendall(data)
        while more := connection.recv(4096):
            received += more
    return received


def test_only_holders_of_the_key_are_answered_and_only_over_tls_1_3(credentials):
    keyless = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    keyless.check_hostname = False
    keyless.load_verify_locations(credentials)
    outdated = Credentials(credentials).client
    outdated.minimum_version = outdated.maximum_version = ssl.TLSVersion.TLSv1_2
    with threaded(credentials) as run:
        run.pair({"bind": (port := free_address())})
        for address in run.coordinator.address, port:
            greeting = b'[2, "status", null]\n'
            assert answer_to(greeting, address, Credentials(credentials).client)
            assert not answer_to(greeting, address, keyless)
            assert not answer_to(greeting, address, outdated)
            assert answer_to(greeting, address).startswith(b'{"refused": "it requires')


@pytest.mark.parametrize("closed", [True, False])
def test_garbage_and_idle_connections_leave_the_run_going(credentials, closed):
    own = Credentials(credentials) if closed else None
    noise = random.Random(0).randbytes(1 << 20)
    garbage = [noise, b"\x16" + noise, b"a" * (1 << 24), b"[" * 8000 + b"\n", b"[1, [], 2]\n"]
    with threaded(credentials if closed else None, metrics="127.0.0.1:0") as run:
        ports = [run.coordinator.address, run.coordinator.metrics_address]
        ports += [free_address()] if closed else []
        pair = run.pair({"bind": ports[2]} if closed else None)
        for address in ports:
            threads = threading.active_count()
            with contextlib.ExitStack() as cleanup:
                idle = [cleanup.enter_context(connect(address)) for _ in range(200)]
                assert idle[50].recv(1) == b""  # It had to make room.
                assert threading.active_count() < threads + 10
                for data in garbage:
                    for context in {None, own and own.client}:
                        assert len(answer_to(data + b"\r\n\r\n", address, context)) < 100
                assert run.step(*pair) == BOTH
        reports = b"7", b'{"id": 1, "name": 2}', b'{"id": "x", "name": "x", "waited": {"a": []}}'
        for report in *reports, b"1" * (1 << 25):
            with dial(ports[0], own, "coordinator", 30) as line, contextlib.suppress(OSError):
                line.sendall(report + b"\n")
                assert line.recv(1) == b""
        assert [worker["name"] for worker in status.fetch(ports[0], own)] == ["a", "b"]
        assert run.step(*pair) == BOTH


@contextlib.contextmanager
def forwarding(target):
    """A port forward, as of a router. Yields its address, and all that passed."""

    def pump(source, sink):
        with contextlib.suppress(OSError), source:
            while data := source.recv(1 << 16):
                passed.extend(data)
                sink.sendall(data)

    def accept():
        while True:
            outer, inner = router.accept()[0], connect(target)
            in_background(lambda ends=(outer, inner): pump(*ends))
            in_background(lambda ends=(inner, outer): pump(*ends))

    passed = bytearray()
    with socket.create_server(("127.0.0.1", 0)) as router:
        in_background(accept)
        yield f"127.0.0.1:{router.getsockname()[1]}", passed
        router.shutdown(socket.SHUT_RDWR)


def test_a_worker_is_reached_under_its_announced_address_and_in_cipher(credentials):
    port = free_address()
    with forwarding(port) as (public, passed), threaded(credentials) as run:
        pair = run.pair({"bind": port, "announce": public})
        before = len(passed)
        assert run.step(*pair) == BOTH
        assert len(passed) > before + 64 * 4
        assert struct.pack("f", SECRET) * 2 not in passed
        pair[1].communicator.leave()
        socket.create_server(split_address(port)).close()  # Leaving frees the port.


def post(optimizer, stream, message):
    gossip, inbox = optimizer.communicator, torch.zeros_like(message)
    gossip.stream = stream
    return inbox, gossip.send(message, [inbox], 0)


def test_messages_move_while_nobody_waits_and_match_in_any_order(credentials):
    draw, dtypes = random.Random(0), [torch.uint8, torch.bfloat16, torch.float64]
    sizes = [0, 1, 16371, 16372, 16373, 1 << 21, *(draw.randrange(50_000) for _ in range(12))]
    messages = [
        [torch.randint(1, 100, (1, size)).to(dtypes[index % 3]) for index, size in enumerate(sizes)]
        for _ in "ab"
    ]
    with threaded(credentials) as run:
        pair, posted = run.pair(), {}
        for rank, stream in draw.sample([(r, s) for r in (0, 1) for s in range(18)], 36):
            posted[rank, stream] = post(pair[rank], stream, messages[rank][stream])
        for (rank, stream), (inbox, _) in posted.items():
            sent = messages[1 - rank][stream]
            wait_until(lambda inbox=inbox, sent=sent: torch.equal(inbox, sent))
        list(run.threads.map(lambda waits: [w() for w in waits], waits_by_rank(posted)))
        assert run.step(*pair) == BOTH


def waits_by_rank(posted):
    return [[wait for (r, _), (_, wait) in posted.items() if r == rank] for rank in (0, 1)]


def test_a_message_beyond_the_limit_waits_at_its_sender(credentials):
    large, small = torch.ones(1, 80 << 20, dtype=torch.uint8), torch.ones(1, 1)
    with threaded(credentials) as run:
        a, b = run.pair()
        _, wait_at_a = post(a, 1, large)
        post(a, 2, small)
        behind = run.threads.submit(post(b, 2, small)[1])
        assert not futures.wait([behind], 1).done
        inbox, wait_at_b = post(b, 1, large)
        behind.result(60), wait_at_b(), wait_at_a()
        assert inbox.all()
