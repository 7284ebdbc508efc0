"""One small training job that runs alone, simulated or on a real rank."""

import pytest
import torch
from torch import nn

import torchdprox as tdp


def network(dtype=torch.float64, width=8):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, width), nn.Tanh(), nn.Linear(width, 3)).to(dtype)


def groups(model):
    first, last = model[0], model[2]
    return [
        {"params": [first.weight], "prox": tdp.prox.GroupLasso(0.01)},
        {"params": [last.weight], "prox": {"name": "l1", "weight": 0.02}, "lr": 0.03},
        {"params": [first.bias, last.bias], "weight_decay": 0.01},
    ]


def dprox(params, lr=0.05, **options):
    return tdp.DProx(params, lr, **options)


def wrapped(params, lr=0.05, *, inner=torch.optim.AdamW, every=2, **options):
    return tdp.Decentralized(inner(params, lr), every=every, **options)


def streaming(params, lr=0.05, *, inner=torch.optim.AdamW, every=2, **options):
    return tdp.Streaming(inner(params, lr), every=every, **options)


BOTH = pytest.mark.parametrize("make", [dprox, wrapped, streaming])


class NoNetwork(tdp.Communicator):
    """One rank whose only neighbour sent, in every round, what this one sent first."""

    def __init__(self, compression=None):
        super().__init__(tdp.topology.path(3), rank=0, compression=compression)

    def inbox_size(self, round):
        return 1

    def send(self, message, inbox, round):
        if round < 2:
            inbox[0].copy_(message)
        return lambda: None

    def mix(self, message, inbox, round, scale, out):
        torch.sub(inbox[0], message, out=out).mul_(0.5 * scale)

    def broadcast(self, message):
        pass


class Job:
    """Each worker has its own data, which depends only on the worker and the step."""

    def __init__(self, communicator=None, *, dtype=torch.float64, width=8, make=dprox, **options):
        self.communicator, self.dtype = communicator, dtype
        self.simulated = communicator is not None and communicator.rank is None
        self.model = network(dtype, width)
        if self.simulated:
            self.model = tdp.Replicas(self.model, communicator.size)
        self.optimizer = make(groups(self.model), communicator=communicator, **options)
        self.steps = 0

    def loss(self):
        size, rank = (
            (self.communicator.size, self.communicator.rank) if self.communicator else (1, 0)
        )
        generator = torch.Generator().manual_seed(self.steps)
        data = (
            torch.randn(size, 4, 8, generator=generator) + torch.arange(size).view(-1, 1, 1) / size
        )
        data = (data if self.simulated else data[rank]).to(self.model[0].weight)
        return (self.model(data[..., :5]) - data[..., 5:]).square().sum() / 12

    def backward(self):
        self.optimizer.zero_grad()
        self.loss().backward()

    def run(self, steps):
        for _ in range(steps):
            self.backward()
            self.optimizer.step()
            self.steps += 1
        return self

    def weights(self):
        """A row for each worker in this process."""
        rows = self.communicator.size if self.simulated else 1
        return torch.cat([p.detach().reshape(rows, -1) for p in self.model.parameters()], dim=1)


def same_data(a, b):
    """Whether nested plain data is equal bit for bit."""
    if isinstance(a, torch.Tensor):
        return a.dtype == b.dtype and torch.equal(a, b)
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(same_data(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(same_data, a, b))
    return a == b
