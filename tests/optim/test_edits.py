"""Noticing the weights that a user changes between two steps."""

import copy
import math
from functools import partial

import pytest
import torch
from torch import nn, optim

import torchdprox as tdp
from tests.training import BOTH, dprox, streaming, wrapped

DTYPES = [torch.float64, torch.float32, torch.bfloat16, torch.float16]
SHAPES = [(6, 4), (256, 512), (310, 248), (1, 5)]


def nudge(x):
    x[-1, -2] = torch.nextafter(x[-1, -2], x.new_tensor(math.inf))


EDITS = [
    nudge,
    torch.Tensor.neg_,
    lambda x: x.mul_(2),
    lambda x: x[1].neg_(),
    lambda x: x[:, 1].neg_(),
    lambda x: x[:2].copy_(x[:2].flip(0)),
    lambda x: x[:, 1:3].copy_(x[:, 1:3].flip(1)),
    lambda x: x[2, 1].fill_(math.nan),
]


def stepped(optimizer, params, steps):
    for _ in range(steps):
        generator = torch.Generator().manual_seed(optimizer.steps)
        for param in params:
            param.grad = torch.randn(param.shape, generator=generator).to(param)
        optimizer.step()
    return optimizer


def edited(optimizer, params):
    flags = optimizer._edits.edited(optimizer._stepper.layout.buckets)
    return [bool(flags[param]) for param in params]


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize(
    "make",
    [
        dprox,
        partial(wrapped, inner=optim.SGD, outer_momentum=0.5),
        partial(streaming, inner=optim.SGD),
    ],
    ids=["DProx", "Decentralized", "Streaming"],
)
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("as_on_accelerator", [False, True])
@pytest.mark.parametrize("contiguous", [True, False])
def test_an_edit_is_noticed_in_its_parameter(
    make, dtype, as_on_accelerator, contiguous, monkeypatch
):
    if as_on_accelerator:
        for module in ("engine.edits", "engine.layout", "dprox.rule"):
            monkeypatch.setattr(f"torchdprox.optim.{module}.on_host", lambda _: False)
    values = (torch.randn(shape).to(dtype) for shape in SHAPES)
    params = [nn.Parameter(x if contiguous else x.T.contiguous().T) for x in values]
    optimizer = stepped(make(params), params, 3)
    for param in params[:3]:
        before = param.detach().clone()
        for edit in EDITS:
            assert not any(edited(optimizer, params))
            edit(param.data)
            assert edited(optimizer, params) == [other is param for other in params]
            param.data.copy_(before)


@BOTH
def test_one_new_zero_in_a_large_parameter_is_delivered(make):
    params = [nn.Parameter(torch.randn(300, 300))]
    optimizer = stepped(make(params, prox=tdp.prox.L1(1e-3)), params, 5)
    params[0].data[0, 1] = 0
    optimizer.eval()
    assert params[0][0, 1] == 0


def test_an_absent_workers_weights_do_not_count():
    params = [nn.Parameter(torch.zeros(3, *shape)) for shape in SHAPES[:2]]
    gossip = tdp.elastic.SimulatedChurn(tdp.topology.complete, 3)
    optimizer = stepped(streaming(params, communicator=gossip), params, 2)
    gossip.leave(1)
    stepped(optimizer, params, 2)
    for worker in (1, 2):
        for param in params:
            nudge(param.data[worker])
        assert edited(optimizer, params) == [worker == 2] * 2


def resumable(values):
    params = [nn.Parameter(x.detach().clone()) for x in values]
    gossip = tdp.SimulatedAllReduce(2, compression="int2")
    return streaming(params, 1e-3, communicator=gossip, every=4), params


def resumed(state, saved):
    optimizer, params = resumable([torch.zeros_like(x) for x in saved])
    for param, x in zip(params, saved, strict=True):
        param.data.copy_(x)
    optimizer.load_state_dict(state)
    return optimizer, params


@pytest.mark.slow
@pytest.mark.parametrize("format_3", [False, True])
@pytest.mark.parametrize("edited_before_saving", [False, True])
def test_a_run_resumes_with_another_number_of_threads(format_3, edited_before_saving, threads):
    threads(1)
    optimizer, params = resumable([torch.randn(n, 300).repeat(2, 1, 1) for n in (300, 100)])
    stepped(optimizer, params, 9)
    sums = torch.stack([param.detach().sum() for param in params])
    if edited_before_saving:
        params[0].data[0, 0] += 1
    state, saved = optimizer.state_dict(), copy.deepcopy(params)
    if format_3:
        edits = state["param_groups"][0]["dprox"]["local@all"]["memory"][0]["edits"]
        edits["sums"] = sums
        del edits["pending"]
    stepped(optimizer, params, 12)

    threads(2)
    other, others = resumed(state, saved)
    stepped(other, others, 12)
    assert other.communicator.bytes_sent == optimizer.communicator.bytes_sent
    torch.testing.assert_close(others, params, rtol=0, atol=1e-4)


def test_an_edit_that_is_undone_after_saving_costs_no_bytes():
    def bytes_sent(sign):
        optimizer, params = resumable([torch.ones(2, 40, 40)])
        stepped(optimizer, params, 5)
        params[0].data.mul_(sign)
        optimizer.state_dict()
        params[0].data.mul_(sign)
        return stepped(optimizer, params, 12).communicator.bytes_sent

    assert bytes_sent(-1) == bytes_sent(1)


@pytest.mark.parametrize("shape", SHAPES[:2], ids=str)
def test_ranks_can_tell_swapped_rows_and_agree_on_nan(shape):
    x = torch.randn(shape)
    x[3, 0] = math.nan
    digest = streaming([nn.Parameter(torch.zeros(shape))])._edits.digest
    assert digest(x) == digest(x.T.contiguous().T) != digest(x[[1, 0, *range(2, len(x))]])
