"""A coordinator and workers as real processes, which a test starts, watches and harms."""

import logging
import os
import pickle
import signal
import socket
import time
import traceback
import warnings
from contextlib import contextmanager

import torch

import torchdprox as tdp
from tests.ranks import _CONTEXT
from torchdprox.elastic.__main__ import main
from torchdprox.elastic.credentials import write_new

NEVER = 2**40


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


class Worker:
    """Both ends of one worker: what its script uses, and what the test sees of it."""

    def __init__(self, cluster, name, options):
        self.name, self.address, self.folder = name, cluster.address, cluster.folder
        self.options = {"timeout": 20, "patience": 60, "name": name} | cluster.options | options
        self._end = cluster.end
        self._seen = _CONTEXT.RawArray("q", 2)
        self._signal = _CONTEXT.RawValue("b")

    # In the worker's process.

    def gossip(self, family=tdp.topology.ring):
        return tdp.ElasticGossip(family, self.address, **self.options)

    def goes_on(self, optimizer):
        """The condition of a training loop, which idles along until the test sets an end."""
        self.show(optimizer)
        if self._end.value == NEVER:
            time.sleep(0.02)
        return optimizer.steps < self._end.value

    def show(self, optimizer):
        self._seen[:] = optimizer.steps, optimizer.communicator.size

    def signalled(self):
        if was := self._signal.value:
            self._signal.value = 0
        return was

    # In the test.

    @property
    def steps(self):
        return self._seen[0]

    @property
    def size(self):
        return self._seen[1]

    def signal(self):
        self._signal.value = 1


class Cluster:
    def __init__(self, folder, closed):
        self.address, self.options = free_address(), {}
        if closed:
            self.options = {"credentials": str(folder / "run.pem"), "run": "ours"}
            write_new(self.options["credentials"])
        self.folder, self.end = folder, _CONTEXT.RawValue("q", NEVER)
        self.workers, self.processes = {}, {}

    def coordinate(self, *flags):
        flags = ["--bind", self.address, *flags]
        if self.options:
            flags += ["--credentials", self.options["credentials"]]
        self._spawn("coordinator", _coordinate, flags, self.folder / "coordinator.log")

    def start(self, names, script, *args, **options):
        for name in names:
            worker = self.workers[name] = Worker(self, name, options)
            self._spawn(name, _work, worker, script, args)

    def send(self, name, number):
        os.kill(self.processes[name].pid, number)

    def kill(self, name):
        self.send(name, signal.SIGKILL)
        self.processes[name].join()

    def wait_for_group(self, names, steps=3, size=None):
        """Wait until just these workers have taken some more steps together."""
        workers = [self.workers[name] for name in names]

        def are_together():
            for name in names:
                assert self.processes[name].is_alive(), self.outcome(name)
            return all(worker.size == (size or len(names)) for worker in workers)

        wait_until(are_together)
        goal = max(worker.steps for worker in workers) + steps
        wait_until(lambda: are_together() and all(worker.steps >= goal for worker in workers))

    def end_after(self, steps):
        self.end.value = max(worker.steps for worker in self.workers.values()) + steps

    def outcome(self, name):
        """Return what the script returned, and its warnings."""
        self.processes[name].join(90)
        path = self.folder / f"{name}.pickle"
        assert path.exists(), f"{name} hangs, or died with {self.processes[name].exitcode}"
        succeeded, value, caught = pickle.loads(path.read_bytes())
        assert succeeded, f"{name}: {value}\n{caught}\n{self.log}"
        return value, caught

    def results(self, names):
        return [self.outcome(name)[0] for name in names]

    @property
    def log(self):
        return (self.folder / "coordinator.log").read_text()

    def _spawn(self, name, function, *args):
        self.processes[name] = _CONTEXT.Process(target=function, args=args)
        self.processes[name].start()


@contextmanager
def running(folder, *, closed=False):
    cluster = Cluster(folder, closed)
    try:
        cluster.coordinate("--start-window", "0")  # It saves time, and has the workers race.
        yield cluster
    finally:
        for process in cluster.processes.values():
            process.kill()
            process.join()


def _coordinate(flags, log):
    logging.basicConfig(filename=log, level=logging.INFO, format="%(asctime)s %(message)s")
    main(flags)


def _work(worker, script, args):
    torch.set_num_threads(1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            outcome = True, script(worker, *args)
        except BaseException:
            outcome = False, traceback.format_exc()
    messages = [str(warning.message) for warning in caught]
    (worker.folder / f"{worker.name}.pickle").write_bytes(pickle.dumps((*outcome, messages)))
    os._exit(0)
