"""Shows a run's workers: as a table, and to Prometheus."""

from __future__ import annotations

import re
import socket
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torchdprox.elastic import protocol
from torchdprox.elastic.credentials import Credentials
from torchdprox.elastic.services import dial

Row = dict[str, Any]  # See `Board.workers`.

_ANSWER = 5.0  # Seconds.
_WIDEST_CELL = 40


def fetch(address: str, credentials: Credentials | None = None) -> list[Row]:
    """Ask the coordinator about its workers."""
    with dial(address, credentials, "status", _ANSWER) as line, line.makefile("rb") as file:
        return protocol.read(file)


def table(workers: Sequence[Row]) -> str:
    if not workers:
        return "No worker is connected."
    figures = list({name: None for worker in workers for name in worker["figures"]})
    lines = [["worker", "state", *map(_cell, figures)]]
    for worker in workers:
        values = [worker["name"], worker["state"], *map(worker["figures"].get, figures)]
        lines.append([_cell(value) for value in values])
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _cell(value: Any) -> str:
    if value is None or value == "":
        return "-"
    if isinstance(value, float):
        return f"{value:.3g}"
    text = f"{value:,}" if type(value) is int else str(value)
    text = "".join(character if character.isprintable() else "?" for character in text)
    return text if len(text) <= _WIDEST_CELL else text[: _WIDEST_CELL - 3] + "..."


class Metrics:
    """Answers a `Listener`'s HTTP requests with the workers' figures, in Prometheus's format."""

    def __init__(self, workers: Callable[[], list[Row]]) -> None:
        try:
            import prometheus_client
        except ImportError as error:
            raise ImportError(
                f'Metrics need prometheus_client ({error}). Run pip install "torchdprox[elastic]".'
            ) from error
        self._workers, self._prometheus = workers, prometheus_client

    def __call__(self, connection: socket.socket, request: bytes) -> None:
        if not request.startswith(b"GET "):
            return
        body = self._prometheus.generate_latest(self)
        head = (
            "HTTP/1.1 200 OK\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
            f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
        )
        connection.sendall(head.encode() + body)

    def collect(self) -> Iterator[Any]:
        families: dict[str, Any] = {}
        for name, labels, value in self._samples():
            name = "torchdprox_" + re.sub(r"[^a-zA-Z0-9_]", "_", name)
            if name not in families:
                families[name] = self._prometheus.Metric(name, "Reported by each worker.", "gauge")
            families[name].add_sample(name, labels, value)
        yield from families.values()

    def _samples(self) -> Iterator[tuple[str, dict[str, str], float]]:
        for worker in self._workers():
            labels = {"worker": worker["name"]}
            yield "state", labels | {"state": worker["state"]}, 1
            yield "silence_seconds", labels, worker["silence"]
            for peer, seconds in worker["waited"].items():
                yield "waited_seconds", labels | {"peer": peer}, seconds
            for name, value in worker["figures"].items():
                if isinstance(value, str):
                    yield f"{name}_info", labels | {"value": value}, 1
                elif value is not None:
                    yield name, labels, value
