"""What `Streaming` does only in a model of over a million weights, and on any settings."""

import copy
from unittest import mock

import pytest
import torch
from torch import nn

import torchdprox as tdp
from tests.optim.test_memory import Allocations
from tests.ranks import run_ranks
from tests.training import streaming, wrapped
from torchdprox.optim.engine import rule


def stepped(optimizer, steps, seed=0):
    params = [param for group in optimizer.param_groups for param in group["params"]]
    for _ in range(steps):
        generator = torch.Generator().manual_seed(100 * optimizer.steps + seed)
        for param in params:
            param.grad = param.detach() - torch.randn(param.shape, generator=generator)
        optimizer.step()
    return params


def matrices(count, *shape):
    torch.manual_seed(0)
    return [nn.Parameter(torch.randn(shape[-2:]).expand(shape).clone()) for _ in range(count)]


def test_a_momentum_in_16_bits_changes_little_and_opens_one_in_32(monkeypatch):
    def build():
        return streaming(matrices(2, 3, 40, 40), 0.01, communicator=tdp.SimulatedAllReduce(3))

    wide, start = build(), torch.stack(matrices(2, 3, 40, 40))
    params = stepped(wide, 9)
    saved, weights = wide.state_dict(), copy.deepcopy(params)
    expected = torch.stack(stepped(wide, 20))

    monkeypatch.setattr(rule, "_LARGE", 0)
    narrow = build()
    for param, value in zip(narrow.param_groups[0]["params"], weights, strict=True):
        param.data.copy_(value)
    narrow.load_state_dict(saved)
    for index, state in enumerate(narrow.state[p] for p in narrow.param_groups[0]["params"]):
        assert state["outer_velocity"].equal(saved["state"][index]["outer_velocity@all"].bfloat16())
    error = (torch.stack(stepped(narrow, 20)) - expected).norm() / (expected - start).norm()
    assert 0 < error < 0.01


def editing_in_eval_mode(rank, size):
    with mock.patch.object(rule, "_LARGE", 0):
        x, y = matrices(2, 100, 100)
        optimizer = streaming([x, y], communicator=tdp.AllReduce())
        optimizer.attach(nn.ParameterList([x, y]))
        stepped(optimizer, 5, seed=rank)
        own = x.detach().clone(), y.detach().clone()
        optimizer.eval()
        assert optimizer.state[x]["delivered"].data_ptr() == x.data_ptr()
        x.data[3, 4] = own[0][3, 4] = 7
        optimizer.train()
        assert all(map(torch.equal, (x, y), own))

        optimizer.finalize()
        x.data[5, 6] = 8
        edited, saved = x.detach().clone(), optimizer.state_dict()
        for loads in (False, True):
            if loads:
                optimizer.load_state_dict(saved)
            optimizer.train()
            assert all(map(torch.equal, (x, y), (edited, own[1])))
            y.data.copy_(saved["state"][1][f"delivered@rank{rank}"])


def test_edits_in_eval_mode_are_kept_without_a_copy():
    run_ranks(editing_in_eval_mode, 2)


def test_no_gradient_of_the_whole_model_is_held_unless_a_hook_could_see_it():
    def run(hooked):
        inner, seen = torch.optim.SGD(matrices(16, 200, 200), 0.1), []
        if hooked:
            inner.register_step_pre_hook(
                lambda own, *_: seen.append(len(own.param_groups[0]["params"]))
            )
        optimizer = tdp.Streaming(inner, prox=tdp.prox.L1(1e-3), every=16)
        params = stepped(optimizer, 2)
        with Allocations() as allocations:
            optimizer.step()
        return torch.stack(params), allocations.peak / (16 * params[0].nbytes), seen

    (parts, peak, _), (whole, hooked_peak, seen) = run(False), run(True)
    assert torch.equal(parts, whole)
    assert seen == [16] * 3
    assert peak + 0.15 < hooked_peak


def test_the_default_block_is_eight_times_the_period():
    def result(**options):
        return stepped(streaming(matrices(1, 70, 90), every=2, **options), 4)[0]

    assert torch.equal(result(), result(flatten_block=16))
    assert not torch.equal(result(), result(flatten_block=70))


@pytest.mark.parametrize("newer", [False, True])
def test_flatten_multiplies_in_full_precision_and_leaves_the_setting(newer):
    backend, seen, product = torch.backends.cuda.matmul, set(), torch.baddbmm
    if newer and not hasattr(backend, "fp32_precision"):
        pytest.skip("needs torch 2.9")

    def allows_tf32():
        return backend.fp32_precision == "tf32" if newer else backend.allow_tf32

    def noting(*arguments, **options):
        seen.add((allows_tf32(), torch.is_autocast_enabled("cpu")))
        return product(*arguments, **options)

    try:
        setattr(backend, *(("fp32_precision", "tf32") if newer else ("allow_tf32", True)))
        with mock.patch("torch.baddbmm", noting), torch.autocast("cpu"):
            stepped(streaming(matrices(1, 8, 8)), 3)
        assert allows_tf32()
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {(False, False)}


@pytest.mark.parametrize("make", [streaming, wrapped])
def test_a_frozen_parameter_is_delivered_after_its_operator_has_gone(make):
    x, y = matrices(2, 4, 4)
    optimizer = make([x, y], prox=tdp.prox.L1(0.1))
    stepped(optimizer, 4)
    x.requires_grad_(False).grad = None
    optimizer.param_groups[0]["prox"] = None
    optimizer.step()
    before = x.clone()
    optimizer.eval()
    assert torch.equal(x, before)
