"""Bad input is refused at construction, with the cause."""

import math

import pytest
import torch
from torch import nn

import torchdprox as tdp
from torchdprox import prox, topology


def params():
    return [torch.zeros(4, 3, requires_grad=True)]


def ring(**options):
    return tdp.SimulatedGossip(topology.ring(4), **options)


@pytest.mark.parametrize("per_group", [False, True])
@pytest.mark.parametrize("value", [-1, math.nan, math.inf, "0.1", None])
@pytest.mark.parametrize("option", ["lr", "momentum", "weight_decay"])
def test_bad_numbers(option, value, per_group):
    group, defaults = {"params": params()}, {"lr": 0.1}
    (group if per_group else defaults)[option] = value
    with pytest.raises(ValueError, match=f"{option} must be"):
        tdp.DProx([group], **defaults)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tdp.DProx(params(), 0.1, 1.0), "momentum .* below 1"),
        (lambda: tdp.DProx([{"params": params(), "lr": 1}], -1), "lr must be"),
        (lambda: tdp.DProx(params(), 0.1, rounds=0), "rounds"),
        (lambda: tdp.DProx(params(), 0.1, rounds=1.5), "rounds"),
        (lambda: tdp.DProx(params(), 0.1, rounds="many"), "auto"),
        (lambda: tdp.DProx(params(), 0.1, prox="lasso"), "known ones are .*l1"),
        (lambda: tdp.DProx(params(), 0.1, prox=prox.GroupLasso(1, dim=2)), "parameter 0"),
        (lambda: tdp.DProx(params(), 0.1, communicator=topology.ring(4)), "SimulatedGossip"),
        (lambda: tdp.DProx([{"params": params(), "rounds": 2}], 0.1), "one parameter group"),
        (lambda: tdp.DProx([torch.zeros(2, dtype=torch.cfloat)], 0.1), "view_as_real"),
        (lambda: tdp.DProx(nn.Linear(3, 5).parameters(), 0.1, communicator=ring()), "Replicas"),
        (lambda: tdp.DProx.algorithm1(params(), 1, 2, 1), "exceeds L"),
        (lambda: tdp.DProx.algorithm1(params(), 1, 0.1, "auto"), "rounds"),
        (lambda: tdp.DProx.from_constants(params(), 0, 0), "L must be"),
        (lambda: tdp.DProx.from_constants(params(), 1, math.nan), "mu must be"),
        (lambda: tdp.DProx.from_constants(params(), [1, 2], 0, communicator=ring()), "2 values"),
        (lambda: ring(compression="int3"), "int8"),
        (lambda: tdp.SimulatedGossip(topology.random_matchings(4), compression="int8"), "never"),
        (lambda: tdp.DistributedGossip(topology.ring(4)), "torchrun"),
        (lambda: tdp.DistributedGossip(topology.ring(1), timeout=-1), "timeout"),
        (lambda: tdp.AllReduce(), "init_process_group"),
        (lambda: tdp.DProx(params(), 0.1).iterates(torch.zeros(1)), "not one of"),
    ],
)
def test_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.slow
def test_a_function_that_never_mixes_is_refused():
    halves = torch.block_diag(*[torch.full((2, 2), 0.5)] * 2)
    with pytest.raises(ValueError, match="never mixes"):
        tdp.SimulatedGossip(topology.from_function(lambda round: halves, 4))


def test_a_plain_model_as_wide_as_the_network_is_refused_and_left_alone():
    model = nn.Linear(4, 4)
    before = model.weight.clone()
    with pytest.raises(ValueError, match="Replicas"):
        tdp.DProx(model.parameters(), 0.1, communicator=ring())
    assert torch.equal(model.weight, before)


def test_a_refused_group_leaves_the_optimizer_usable():
    optimizer = tdp.DProx(params(), 0.1)
    with pytest.raises(ValueError, match="lr must be"):
        optimizer.add_param_group({"params": params(), "lr": -1})
    assert len(optimizer.param_groups) == 1
