"""What the coordinator shows of a run, and how long it lets a live worker take."""

import ssl
import time
import urllib.request
import warnings
from http.client import HTTPSConnection

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.elastic.cluster import wait_until
from tests.elastic.threads import step, threaded
from torchdprox.elastic.__main__ import main
from torchdprox.elastic.protocol import split_address
from torchdprox.elastic.status import table


def states(run):
    return [worker["state"] for worker in run.coordinator.board.workers()]


def samples(text):
    families = text_string_to_metric_families(text.decode())
    return {(s.name, *sorted(s.labels.items())): s.value for f in families for s in f.samples}


def test_the_table_and_the_metrics_show_each_worker(credentials, capsys):
    with threaded(credentials, metrics="127.0.0.1:0") as run:
        arguments = ["--status", run.coordinator.address]
        main([*arguments, "--credentials", str(credentials)])
        assert capsys.readouterr().out == "No worker is connected.\n"
        a, b = run.pair()
        run.step(a, b)
        b.eval()
        board = run.coordinator.board
        wait_until(lambda: all(worker["figures"] for worker in board.workers()))
        wait_until(lambda: states(run) == ["training", "evaluating"])
        main([*arguments, "--credentials", str(credentials)])
        lines = capsys.readouterr().out.replace(", ", ",").splitlines()
        head, *rows = (line.split() for line in lines)
        assert head == ["worker", "state", *a.status()]
        shown = "worker", "state", "steps", "members", "waiting_for"
        assert [[row[head.index(column)] for column in shown] for row in rows] == [
            ["a", "training", "1", "a,b", "b"],
            ["b", "evaluating", "1", "a,b", "a"],
        ]

        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{run.coordinator.metrics_address}/metrics", timeout=30) as page:
            found = samples(page.read())
        assert found["torchdprox_bytes_sent", ("worker", "a")] == a.communicator.bytes_sent > 0
        assert ("torchdprox_members_info", ("value", "a, b"), ("worker", "b")) in found
        waited = found["torchdprox_waited_seconds", ("peer", "b"), ("worker", "a")]
        assert waited == a.communicator.waited["b"] > 0

        with pytest.raises(SystemExit):
            main(arguments)
        assert "requires the run's credentials" in capsys.readouterr().err


def test_beyond_loopback_the_metrics_need_the_credentials(credentials):
    context = ssl.create_default_context(cafile=credentials)
    context.check_hostname = False

    def scrape():
        client = HTTPSConnection("127.0.0.1", port, context=context, timeout=30)
        client.request("GET", "/metrics")
        with client.getresponse() as response:
            return samples(response.read())

    with threaded(credentials, metrics="0.0.0.0:0") as run:
        port = split_address(run.coordinator.metrics_address)[1]
        run.join("a")
        with pytest.raises((ssl.SSLError, ConnectionError)):
            scrape()
        context.load_cert_chain(credentials)
        assert ("torchdprox_silence_seconds", ("worker", "a")) in scrape()


def test_the_table_bears_with_any_figures():
    workers = [
        {"name": "a\x1b[2J", "state": "training", "figures": {"steps": 1234}},
        {"name": "b", "state": "silent", "figures": {"share": 0.12345}},
    ]
    assert [line.split() for line in table(workers).splitlines()] == [
        ["worker", "state", "steps", "share"],
        ["a?[2J", "training", "1,234", "-"],
        ["b", "silent", "-", "0.123"],
    ]


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.slow(sample=2)
def test_a_worker_may_evaluate_for_longer_than_it_may_hang(credentials, closed):
    with threaded(credentials if closed else None) as run, warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        a, b = run.pair(timeout=1.5, heartbeat_timeout=30)
        with b.evaluating():
            wait_until(lambda: "evaluating" in states(run))
            waiting = run.threads.submit(step, a)
            time.sleep(2)
        assert step(b) == waiting.result(60) == ["a", "b"]
        assert a.communicator.waited["b"] > 1.5
        assert step(a) == ["a"]
