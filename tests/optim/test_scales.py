"""Compressed sums of gradients whose entries differ by orders of magnitude."""

import pytest
import torch

import torchdprox as tdp
from torchdprox._device import Scratch
from torchdprox.gossip.compression import codec_named
from torchdprox.gossip.compression.graded import Graded

BLOCK = torch.arange(256)
SCALES = torch.stack(
    [
        torch.where(BLOCK == 0, 1e4, 1.0),
        torch.where(BLOCK % 40 == 0, torch.logspace(2, 5, 256), 1.0),
        torch.logspace(-3, 3, 256),
        torch.where(BLOCK < 12, 1e-4, 1.0),
    ]
).flatten()


@pytest.mark.slow
@pytest.mark.parametrize(
    "communicator",
    [
        tdp.SimulatedGossip(tdp.topology.ring(4), compression="int4"),
        tdp.SimulatedGossip(tdp.topology.ring(4), compression="int8"),
        tdp.SimulatedAllReduce(4, compression="int4"),
    ],
    ids=repr,
)
def test_adam_reaches_the_optimum_of_every_entry(communicator):
    targets, x = torch.randn(4, 1024), torch.zeros(4, 1024, requires_grad=True)
    optimizer = tdp.Decentralized(torch.optim.Adam([x]), communicator, every=4)
    for step in range(500):
        optimizer.param_groups[0]["lr"] = 0.05 * (1 - step / 500)
        x.grad = SCALES * (x.detach() - targets)
        optimizer.step()
    optimizer.finalize()
    assert (x - targets.mean(0)).abs().max() < 1e-3
    assert (optimizer.state[x]["correction"].sum(0) / SCALES).abs().max() < 1e-3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["int4", "int8"])
def test_graded_blocks_keep_small_entries_and_others_keep_their_codes(name, dtype):
    spread = SCALES * (1 + torch.rand(1024)) * torch.randn(1024).sign()
    message = torch.stack([spread, torch.randn(1024), torch.zeros(1024)]).to(dtype)
    even = codec_named(name)(message, Scratch())
    graded = Graded(even, Scratch())
    even.encode(message, None, usual := even.new_codes())
    graded.encode(message, None, codes := graded.new_codes())
    decoded = graded.decode(codes, None, torch.empty_like(message))
    assert torch.equal(codes[1:], usual[1:])
    assert not decoded[2].any()
    ratios = decoded[0] / message[0]
    assert 0.1 < ratios.min() < ratios.max() < 2


def test_an_accelerator_is_not_asked_which_blocks_are_graded():
    message = torch.zeros(2, 700, device="meta")
    graded = Graded(codec_named("int4")(message, Scratch()), Scratch())
    graded.encode(message, None, codes := graded.new_codes())
    assert graded.decode(codes, None, torch.empty_like(message)).shape == message.shape
