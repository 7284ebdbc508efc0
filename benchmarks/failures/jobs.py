"""Starts the workers of `benchmarks.failures.churn`, harms them, and follows their progress."""

import ctypes
import logging
import multiprocessing
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from benchmarks.failures import workers
from benchmarks.failures.workers import TIMEOUT, WORKERS
from torchdprox.elastic.coordinator import Coordinator

# Forking from a server that has done the slow imports starts a worker in milliseconds.
_CONTEXT = multiprocessing.get_context("forkserver")
_HANG = 120  # Seconds without progress.


class Step(NamedTuple):
    worker: int
    pid: int
    number: int
    time: float


class Job:
    """Workers that are processes of their own, and a server that they meet at.

    Attributes:
        records: Each step that took the run further than it had been.
        latest: Each worker's latest step.
    """

    def __init__(self, folder: Path, method: str, hosts: Sequence[str] = (), ip: str = "") -> None:
        self.folder, self._method, self.hosts = folder, method, hosts
        self.records: list[Step] = []
        self.latest: dict[int, Step] = {}
        self.processes: dict[int | None, Any] = {}
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self._address = f"{ip or '127.0.0.1'}:{probe.getsockname()[1]}"
        (folder / "steps.log").touch()
        self._log, self._unfinished = (folder / "steps.log").open(), ""

    def __enter__(self) -> "Job":
        self.coordinate()
        for worker in range(WORKERS):
            self.restart(worker)
        return self

    def __exit__(self, *_: object) -> None:
        self._log.close()
        for process in self.processes.values():
            process.kill()
            process.join()

    def coordinate(self) -> None:
        if self._method == "local_sgd":
            self._spawn(None, workers.lighthouse, self._address)
        else:
            self._spawn(None, _coordinate, self._address, workers.credentials_in(self.folder))

    def kill(self, worker: int | None) -> None:
        """None is the server."""
        self.processes[worker].kill()
        self.processes.pop(worker).join()

    def restart(self, worker: int, *arguments: Any) -> None:
        train = getattr(workers, self._method)
        self._spawn(worker, train, self.folder, worker, self._address, *arguments)

    def freeze(self, worker: int) -> None:
        os.kill(self.processes[worker].pid, signal.SIGSTOP)

    def thaw(self, worker: int) -> None:
        os.kill(self.processes[worker].pid, signal.SIGCONT)

    @property
    def steps(self) -> int:
        return self.records[-1].number if self.records else 0

    def wait_until(self, condition: Callable[[], object]) -> None:
        """Raise if the run hangs, or if a worker ends that nobody has killed."""
        start = time.monotonic()
        while True:
            # The last line may be only half written.
            *lines, self._unfinished = (self._unfinished + self._log.read()).split("\n")
            for line in lines:
                *counts, when = line.split()
                step = Step(*map(int, counts), float(when))
                self.latest[step.worker] = step
                if step.number > self.steps:
                    self.records.append(step)
            if condition():
                return
            self._check()
            if time.monotonic() > max([start, *(step.time for step in self.records[-1:])]) + _HANG:
                raise TimeoutError(f"The run hangs at step {self.steps}.")
            time.sleep(0.01)

    def _check(self) -> None:
        for worker, process in list(self.processes.items()):
            if process.exitcode and self._method != "local_sgd":
                raise RuntimeError(f"Worker {worker} failed, though nobody killed it.")
            if process.exitcode and worker is not None:  # torchft counts on a supervisor.
                self.restart(worker)

    def _spawn(self, worker: int | None, function: Callable[..., None], *arguments: Any) -> None:
        host = self.hosts[(worker or 0) % len(self.hosts)] if self.hosts else None
        self.processes[worker] = _CONTEXT.Process(target=_on, args=(host, function, *arguments))
        self.processes[worker].start()


class Torchrun(Job):
    """torchrun restarts all workers from a checkpoint. A frozen one thaws once it was noticed."""

    def __enter__(self) -> "Job":
        options = (
            f"--nproc-per-node {WORKERS} --max-restarts 1000 --local-addr 127.0.0.1 "
            "--rdzv-backend c10d --rdzv-endpoint 127.0.0.1:0 --rdzv-conf is_host=1"
        )
        command = ["ip", "netns", "exec", self.hosts[0], sys.executable, "-m"]
        command += ["torch.distributed.run", *options.split(), "-m", workers.__name__]
        environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
        with (self.folder / "torchrun.log").open("w") as log:
            self._agent = psutil.Popen(
                [*command, str(self.folder)], env=environment, stdout=log, stderr=log
            )
        return self

    def __exit__(self, *_: object) -> None:
        self._log.close()
        with suppress(psutil.NoSuchProcess):
            for process in [*self._agent.children(recursive=True), self._agent]:
                process.kill()

    def kill(self, worker: int) -> None:
        self._signal(self.latest[worker].pid, signal.SIGKILL)

    def freeze(self, worker: int) -> None:
        self._signal(pid := self.latest[worker].pid, signal.SIGSTOP)
        threading.Timer(1.25 * TIMEOUT, self._signal, (pid, signal.SIGCONT)).start()

    def restart(self, worker: int) -> None:
        """It is back already."""

    thaw = restart

    def _signal(self, pid: int, number: int) -> None:
        with suppress(psutil.NoSuchProcess):
            for process in self._agent.children():
                if process.pid == pid:
                    process.send_signal(number)


def _coordinate(address: str, credentials: Path | None) -> None:
    logging.disable()
    Coordinator(address, credentials=credentials).serve_forever()


def _on(host: str | None, function: Callable[..., None], *arguments: Any) -> None:
    """Run a function in a network namespace, if one is given."""
    if host is not None:
        with open(f"/run/netns/{host}") as namespace:
            if ctypes.CDLL(None).setns(namespace.fileno(), 0):
                raise OSError(f"Cannot enter the namespace {host}.")
    function(*arguments)
