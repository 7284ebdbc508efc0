"""The optimizers, for tests that hold for all of them."""

import itertools

import pytest
import torch

import torchdprox as tdp

# How each is made from a plain optimizer. Checkpoints after 4 and 8 steps fall between exchanges.
KINDS = {
    "DProx": lambda inner, network: tdp.DProx(inner.param_groups, 0.05, communicator=network),
    "Decentralized": lambda inner, network: tdp.Decentralized(inner, network, every=3, rounds=1),
    "Streaming": lambda inner, network: tdp.Streaming(inner, network, every=3),
}
EACH_KIND = pytest.mark.parametrize("kind", KINDS)
# It brings a communicator of its own, and serves in the tests against a plain loop.
TWO_BITS = "Streaming in two bits"
MAKERS = KINDS | {
    TWO_BITS: lambda inner, _: KINDS["Streaming"](inner, tdp.AllReduce(compression="int2"))
}
# Exact averaging would hide a mix-up of the ranks' states.
MIXING = [[0.8, 0.2], [0.2, 0.8]]


def each_kind_with(flag, kinds=KINDS):
    """The kinds take turns at having the flag, which is quicker than every combination."""
    return pytest.mark.parametrize(("kind", flag), list(zip(kinds, itertools.cycle([False, True]))))


def gossip():
    return tdp.DistributedGossip(MIXING, timeout=30)


def maker(kind):
    def make(params, communicator):
        params[0]["prox"] = tdp.prox.L1(0.2)  # Strong enough for zeros within a few steps.
        lr = 0.05 if kind == "DProx" else 0.02
        return MAKERS[kind](torch.optim.AdamW(params, lr), communicator)

    return make


def flat(model):
    return torch.cat([param.detach().flatten() for param in model.parameters()])


def on_both_ranks(value):
    return gossip().gather(value)
