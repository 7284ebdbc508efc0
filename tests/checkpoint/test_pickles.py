"""What each release could import and pickle still opens.

The fixtures were recorded by running this file as a script against releases 0.2.0 and 0.3.0.
"""

import importlib
import json
import pkgutil
from pathlib import Path

import pytest
import torch
from torch import nn

import torchdprox as tdp
from torchdprox import prox, topology
from torchdprox.checkpoint.files import FORMAT_VERSION

FIXTURES = Path(__file__).parent / "fixtures"


def adamw(groups, communicator, **options):
    return tdp.Decentralized(torch.optim.AdamW(groups, 0.05), communicator, every=2, **options)


def dprox(groups, communicator, **options):
    return tdp.DProx(groups, 0.05, communicator=communicator, **options)


def streaming(groups, communicator, **options):
    return tdp.Streaming(torch.optim.AdamW(groups, 0.05), communicator, every=2, **options)


CASES = {
    "alone": (dprox, lambda: None, prox.L1(0.1), {}),
    "changing": (
        dprox,
        lambda: tdp.SimulatedGossip(topology.random_matchings(3)),
        prox.L1(0.1),
        {},
    ),
    "outer momentum": (
        adamw,
        lambda: tdp.SimulatedGossip(topology.ring(3), compression="int4"),
        prox.L1(0.1),
        {"outer_momentum": 0.5},
    ),
    "sparsity": (
        adamw,
        lambda: tdp.SimulatedAllReduce(3, compression="int8"),
        prox.Sparsity(0.5, 12),
        {},
    ),
    "churn": (adamw, lambda: tdp.SimulatedChurn(topology.ring, 3), prox.L1(0.1), {}),
}
THIRD = {
    "streaming": (
        streaming,
        lambda: tdp.SimulatedAllReduce(3, compression="int2"),
        prox.L1(0.1),
        {},
    ),
    "outer momentum": CASES["outer momentum"],
    "changing": CASES["changing"],
}


def go_on(optimizer, steps):
    optimizer.train()
    params = [param for group in optimizer.param_groups for param in group["params"]]
    for _ in range(steps):
        for param in params:
            param.grad = param.detach() - torch.arange(param.numel()).view(param.shape) % 5
        optimizer.step()
    optimizer.finalize()
    return [param.detach().clone() for param in params]


@pytest.mark.parametrize("name", CASES)
def test_an_optimizer_that_the_second_release_pickled_goes_on(name):
    saved = torch.load(FIXTURES / "format-2" / "pickled" / f"{name}.pt", weights_only=False)
    expected = torch.load(FIXTURES / "format-2" / "pickled" / "continued.pt")[name]
    torch.testing.assert_close(go_on(saved["optimizer"], 6), expected)


@pytest.mark.parametrize("name", THIRD)
def test_an_optimizer_that_the_third_release_pickled_goes_on(name):
    saved = torch.load(FIXTURES / "format-3" / "pickled" / f"{name}.pt", weights_only=False)
    expected = torch.load(FIXTURES / "format-3" / "pickled" / "continued.pt")[name]
    # Streaming's rule and codec have been corrected since. Six steps move a weight by up to 0.5.
    tolerance = {"rtol": 0, "atol": 0.25} if name == "streaming" else {}
    torch.testing.assert_close(go_on(saved["optimizer"], 6), expected, **tolerance)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_released_module_can_be_imported(version):
    modules = json.loads((FIXTURES / f"format-{version}" / "modules.json").read_text())
    assert len(modules) > 50
    for name in modules:
        if ".integrations." not in name:  # They are slow to import, and have tests of their own.
            importlib.import_module(name)


def record(version, cases):
    folder, continued = FIXTURES / f"format-{version}" / "pickled", {}
    folder.mkdir()
    for name, (make, network, operator, options) in cases.items():
        model, communicator = nn.Linear(3, 2), network()
        model = tdp.Replicas(model, 3) if communicator else model
        optimizer = make(tdp.param_groups(model, operator), communicator, **options)
        if name == "churn":
            communicator.stall(1, steps=7)
        go_on(optimizer, 5)
        torch.save({"optimizer": optimizer}, folder / f"{name}.pt")
        continued[name] = go_on(optimizer, 6)
    torch.save(continued, folder / "continued.pt")
    modules = [module.name for module in pkgutil.walk_packages(tdp.__path__, "torchdprox.")]
    (folder.parent / "modules.json").write_text(json.dumps(modules))


if __name__ == "__main__":
    record(FORMAT_VERSION, THIRD if FORMAT_VERSION > 2 else CASES)
