"""A coordinator and workers as threads of the test, for what needs no death."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch

import torchdprox as tdp
from torchdprox.elastic.coordinator import Coordinator
from torchdprox.gossip.transports.base import in_background

SECRET = 1234.5678  # The weights that founders start from.


class Run:
    def __init__(self, cleanup, credentials, options):
        self.cleanup, self.credentials = cleanup, credentials
        self.threads = cleanup.enter_context(ThreadPoolExecutor(6))
        coordinator = Coordinator(
            credentials=credentials, **{"bind": "127.0.0.1:0", "start_window": 0} | options
        )
        self.coordinator = cleanup.enter_context(coordinator)
        in_background(coordinator.serve_forever)

    def gossip(self, name, family=tdp.topology.ring, **options):
        usual = {"credentials": self.credentials, "run": "ours", "timeout": 30, "patience": 30}
        address = self.coordinator.address
        gossip = tdp.ElasticGossip(family, address, name=name, **usual | options)
        self.cleanup.callback(gossip.leave)
        return gossip

    def join(self, name, x=None, **options):
        """Return a worker's optimizer, once it is in the run."""
        gossip = self.gossip(name, **options)
        x = torch.full((64,), SECRET, requires_grad=True) if x is None else x
        return tdp.DProx([x], 0.1, communicator=gossip)

    def pair(self, of_b=None, **options):
        a = self.threads.submit(self.join, "a", min_workers=2, **options)
        b = self.join("b", min_workers=2, **options | (of_b or {}))
        for optimizer in a.result(60), b:
            optimizer.communicator.min_workers = 1
        return a.result(), b

    def step(self, *optimizers):
        """Take a step on each, and return the members that each then sees."""
        return list(self.threads.map(step, optimizers, timeout=60))


def step(optimizer):
    (x,) = optimizer.param_groups[0]["params"]
    x.grad = torch.zeros_like(x)
    optimizer.step()
    return optimizer.communicator.members


@contextmanager
def threaded(credentials=None, **options):
    # There are no models to find, and one thread's search would trip up another's.
    with mock.patch("gc.get_objects", list), ExitStack() as cleanup:
        yield Run(cleanup, credentials, options)
