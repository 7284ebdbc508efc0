"""On the complete graph, the optimizers that gossip reduce in pieces too."""

from unittest import mock

import pytest
import torch

import torchdprox as tdp
from tests.elastic.threads import threaded

SIZE, STEPS = 3001, 6


def train(optimizer, x, targets):
    for _ in range(STEPS):
        x.grad = x.detach() - targets
        optimizer.step()


def on_threads(workers, compression, before=lambda index, x, optimizer: None):
    targets = torch.randn(workers, SIZE, generator=torch.Generator().manual_seed(0)).double()

    def work(index):
        options = {"compression": compression, "min_workers": workers}
        gossip = run.gossip(str(index), tdp.topology.complete, **options)
        x = torch.zeros(SIZE, dtype=torch.float64, requires_grad=True)
        before(index, x, optimizer := tdp.DProx([x], 0.1, communicator=gossip))
        train(optimizer, x, targets[index])
        return x.detach(), optimizer.state_dict(), gossip.bytes_sent

    with threaded() as run:
        return targets, *zip(*run.threads.map(work, range(workers), timeout=90), strict=True)


@pytest.mark.parametrize("compression", [None, "int8"])
def test_five_workers_do_and_send_what_an_all_reduce_does(compression):
    targets, weights, _, sent = on_threads(5, compression)
    x = torch.zeros_like(targets, requires_grad=True)
    network = tdp.SimulatedAllReduce(5, compression=compression)
    train(tdp.DProx([x], 0.1, communicator=network), x, targets)
    torch.testing.assert_close(torch.stack(weights), x.detach())
    assert sum(sent) == pytest.approx(network.bytes_sent, rel=1e-3)


def test_a_state_with_a_public_copy_of_every_worker_goes_on():
    """As release 0.2.0 saved it."""
    with mock.patch("torchdprox.elastic.communicator.complete", tdp.topology.star):
        targets, weights, states, sent = on_threads(3, "int8")

    def load(index, x, optimizer):
        x.data.copy_(weights[index])
        optimizer.load_state_dict(states[index])

    _, resumed, _, sent_in_all = on_threads(3, "int8", load)
    assert sent_in_all[0] < 1.8 * sent[0]
    x = torch.zeros(SIZE, dtype=torch.float64, requires_grad=True)
    exact = tdp.DProx([x], 0.1)
    for _ in range(2):
        train(exact, x, targets.mean(0))
    torch.testing.assert_close(torch.stack(resumed).mean(0), x.detach(), rtol=0, atol=0.01)
