"""Inner optimizers with unusual state, and those that keep a copy of the weights."""

import argparse
from collections import deque
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn, optim

import torchdprox as tdp
from tests.ranks import run_ranks
from tests.training import NoNetwork, same_data
from torchdprox import _wire, prox
from torchdprox.optim.participant import Participant


class Simple(optim.Optimizer):
    def __init__(self, params, lr=0.1):
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self, closure=None):
        for group in self.param_groups:
            for param in group["params"]:
                self.update(param, self.state[param], group["lr"])


class Projector:
    def __init__(self, like):
        self.basis, self.kind, self.dtype = torch.ones_like(like), "left", like.dtype


class Hoarder(Simple):
    """Keeps state in every kind of container, and all of it shapes the step."""

    def update(self, param, state, lr):
        if not state:
            state["factors"] = [torch.zeros_like(param), [], {"count": 0}]
            state["recent"], state["norms"] = deque(maxlen=2), np.zeros(2)
            state["projector"] = Projector(param)
        factors, projector = state["factors"], state["projector"]
        factors[0].lerp_(param.grad, 0.5)
        factors[2]["count"] += 1
        state["recent"].append(param.grad.clone())
        state["norms"] += float(param.grad.norm())
        projector.basis = projector.basis * 0.9 + 0.1 * param.grad.abs().to(projector.dtype)
        direction = (factors[0] + sum(state["recent"])) / projector.basis / len(projector.kind)
        param.sub_(direction * lr / (factors[2]["count"] + state["norms"][0] / 1000))


class Lookahead(optim.Optimizer):
    """Wraps an optimizer, whose groups it shows, and has a state dict of its own form."""

    def __init__(self, params, share=0.5):
        self.base, self.share, self.count = optim.Adam(params, 0.1), share, 0
        self.slow = [param.detach().clone() for param in params]
        self.state, self.defaults = self.base.state, self.base.defaults

    @property
    def param_groups(self):
        return self.base.param_groups

    @torch.no_grad()
    def step(self, closure=None):
        self.base.step()
        self.count += 1
        for param, slow in zip(self.param_groups[0]["params"], self.slow, strict=True):
            if self.count % 3 == 0:
                param.copy_(slow.lerp_(param, self.share))

    def state_dict(self):
        return {"base": self.base.state_dict(), "slow": self.slow, "count": self.count}

    def load_state_dict(self, saved):
        self.base.load_state_dict(saved["base"])
        self.slow, self.count = saved["slow"], saved["count"]


def eight_bit(params):
    return pytest.importorskip("torchao.optim").AdamW8bit(params, 0.1)


@pytest.fixture(autouse=True)
def uncompiled():
    with torch.compiler.set_stance("force_eager"):
        yield


class Flaky(NoNetwork):
    broken = False

    def send(self, message, inbox, round):
        if self.broken:
            raise tdp.GossipError("The neighbour has died.")
        inbox[0].copy_(message)
        return lambda: None


class Job:
    def __init__(self, inner, communicator):
        torch.manual_seed(0)
        self.model = nn.Linear(64, 64)
        if communicator is not None and communicator.rank is None:
            self.model = tdp.Replicas(self.model, communicator.size)
        inner = inner(list(self.model.parameters()))
        self.optimizer = tdp.Decentralized(inner, communicator, prox=prox.L1(0.01), every=2)

    def run(self, steps):
        for _ in range(steps):
            torch.manual_seed(self.optimizer.steps)
            for param in self.model.parameters():
                param.grad = param.detach() - 1 + torch.randn_like(param) / 10
            self.optimizer.step()
        return self.model.weight.detach().clone()


@pytest.mark.parametrize("inner", [Hoarder, Lookahead, eight_bit])
def test_a_failed_exchange_leaves_any_state_as_it_was(inner):
    job, unbroken = Job(inner, Flaky()), Job(inner, Flaky())
    job.run(5)
    before = job.optimizer.state_dict()
    job.optimizer.communicator.broken = True
    with pytest.raises(tdp.GossipError):
        job.run(1)
    job.optimizer.communicator.broken = False
    assert same_data(job.optimizer.state_dict(), before)
    assert torch.equal(job.run(4), unbroken.run(9))


@pytest.mark.parametrize("inner", [Hoarder, Lookahead, eight_bit])
def test_any_state_reaches_a_newcomer_as_plain_data(inner):
    job, newcomer = Job(inner, None), Job(inner, None)
    job.run(5)
    sent = _wire.from_bytes(_wire.to_bytes(Participant(job.optimizer).snapshot()))
    Participant(newcomer.optimizer).restore(sent, late=True)
    assert torch.equal(newcomer.run(4), job.run(4))
    assert newcomer.optimizer.param_groups is newcomer.optimizer.inner.param_groups


@pytest.mark.filterwarnings("ignore:.*from their average")
@pytest.mark.parametrize("inner", [Hoarder, eight_bit])
def test_any_state_resumes_exactly_and_on_other_workers(inner, tmp_path):
    job = Job(inner, tdp.SimulatedAllReduce(3))
    saved = job.run(5)
    tdp.checkpoint.save(tmp_path, job.model, job.optimizer)
    expected = job.run(4)
    for communicator in (tdp.SimulatedAllReduce(3), tdp.SimulatedAllReduce(2), None):
        other = Job(inner, communicator)
        tdp.checkpoint.load(tmp_path, other.model, other.optimizer)
        result = other.run(4)
        if result.shape == expected.shape:
            assert torch.equal(result, expected)
        assert (result - expected[0]).abs().mean() < 0.1 * (saved - expected).abs().mean()


def test_eight_bit_state_is_saved_in_eight_bits():
    job = Job(eight_bit, None)
    job.run(1)
    inner = job.optimizer.state_dict()["state"][0]["inner@rank0"]
    assert len(_wire.to_bytes(inner)) < job.model.weight.nbytes


class Stranger(Simple):
    def update(self, param, state, lr):
        state.setdefault("settings", argparse.Namespace(calls=0)).calls += 1


def test_state_that_cannot_be_saved_is_named(tmp_path):
    job = Job(Stranger, None)
    job.run(1)
    with pytest.raises(ValueError, match="Stranger keeps a Namespace as 'settings' in its state"):
        tdp.checkpoint.save(tmp_path, job.model, job.optimizer)
    job.optimizer.load_state_dict(job.optimizer.state_dict())
    assert job.optimizer.inner.state[job.model.weight]["settings"].calls == 1


def test_a_checkpoint_builds_no_object_of_another_package():
    job = Job(Hoarder, None)
    before, saved = job.run(1), job.optimizer.state_dict()
    entry = saved["state"][0]["inner@rank0"]
    entry["projector"] = (*entry["projector"][:2], ("argparse", "Namespace"), {})
    with pytest.raises(ValueError, match=r"argparse\.Namespace"):
        job.optimizer.load_state_dict(saved)
    assert torch.equal(job.run(1), Job(Hoarder, None).run(2))
    assert not torch.equal(job.model.weight, before)


def zero_redundancy(rank, size):
    from torch.distributed.optim import ZeroRedundancyOptimizer

    inner = ZeroRedundancyOptimizer(nn.Linear(2, 2).parameters(), optim.Adam)
    with pytest.raises(ValueError, match=r"ZeroRedundancyOptimizer .* fully_shard"):
        tdp.Decentralized(inner, tdp.AllReduce())


def test_state_on_other_ranks_is_refused():
    run_ranks(zero_redundancy, 1)


class DualAveraging(Simple):
    """As MADGRAD."""

    def __init__(self, params, momentum=0.9):
        super().__init__(params)
        self.momentum = momentum

    def update(self, param, state, lr):
        z = state.setdefault("z", param.clone()).sub_(param.grad, alpha=lr)
        param.lerp_(z, 1 - self.momentum)


class ScheduleFree(Simple):
    training = False

    def train(self):
        self.training = True

    def update(self, param, state, lr):
        assert self.training
        state["k"] = state.get("k", 0) + 1
        z = state.setdefault("z", param.clone()).sub_(param.grad, alpha=lr)
        param.lerp_(z, 1 / state["k"])


class FlatMaster(optim.Optimizer):
    def __init__(self, params):
        super().__init__(params, {"lr": 0.1})
        self.master = nn.utils.parameters_to_vector(params).detach()

    @torch.no_grad()
    def step(self, closure=None):
        params = self.param_groups[0]["params"]
        self.master -= 0.1 * torch.cat([param.grad.flatten() for param in params])
        nn.utils.vector_to_parameters(self.master.clone(), params)


class DistanceOverGradients(Simple):
    """Keeps the first weights only to set its step size, as Prodigy does."""

    def update(self, param, state, lr):
        distance = (param - state.setdefault("x0", param.clone())).norm()
        state["distance"] = max(state.get("distance", 1e-2), float(distance))
        state["squares"] = state.get("squares", 1e-12) + float(param.grad.square().sum())
        param.sub_(param.grad, alpha=state["distance"] / state["squares"] ** 0.5)


class Decaying(Simple):
    def update(self, param, state, lr):
        param.mul_(0.99).sub_(param.grad, alpha=lr)


class Relative(Simple):
    def update(self, param, state, lr):
        momentum = state.setdefault("momentum", torch.zeros_like(param))
        param.sub_(momentum.lerp_(param.grad, 0.1) * param.norm() * lr / 100)


COPIES = [DualAveraging, partial(DualAveraging, momentum=0.999), ScheduleFree, FlatMaster]


@pytest.mark.parametrize("inner", COPIES)
def test_an_optimizer_that_undoes_gossip_is_refused_unless_it_is_alone(inner):
    for options in ({"communicator": NoNetwork()}, {"prox": prox.L1(0.1)}):
        with pytest.raises(ValueError, match="draws the weights back to its own copy"):
            tdp.Decentralized(inner(list(nn.Linear(9, 9).parameters())), **options)
    optimizer = tdp.Decentralized(inner(list(nn.Linear(9, 9).parameters())))
    optimizer.param_groups[0]["prox"] = prox.L1(0.1)
    with pytest.raises(ValueError, match="own copy"):
        optimizer.step()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("inner", [DistanceOverGradients, Decaying, Relative, Lookahead])
def test_trying_a_twin_accepts_the_others_and_leaves_no_trace(inner, dtype):
    model = nn.Linear(9, 1, dtype=dtype)
    weights, optimizer = model.weight.clone(), inner(list(model.parameters()))
    optim.lr_scheduler.LambdaLR(optimizer, lambda step: step)
    random = torch.get_rng_state()
    tdp.Decentralized(optimizer, NoNetwork())
    assert torch.equal(torch.get_rng_state(), random)
    assert torch.equal(model.weight, weights)
    assert not any(optimizer.state.values())


def penalised_optimum(rank, size):
    results = []
    for inner in (Lookahead, DistanceOverGradients):
        x, target = torch.zeros(3, requires_grad=True), torch.tensor([2, 0.2, -1]) + 2 * rank - 1
        optimizer = tdp.Decentralized(inner([x]), tdp.AllReduce(), prox=prox.L1(0.5), every=2)
        for _ in range(300):
            x.grad = x.detach() - target
            optimizer.step()
        optimizer.finalize()
        results.append(x.detach())
    return results


def test_copies_that_do_no_harm_reach_the_optimum():
    for result in run_ranks(penalised_optimum, 2)[0]:
        torch.testing.assert_close(result, torch.tensor([1.5, 0, -0.5]), rtol=0, atol=1e-3)
