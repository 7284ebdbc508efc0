"""The simulated methods of the language benchmark, against the real ones on real ranks."""

import copy
from importlib.util import find_spec

import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector

import torchdprox as tdp
from benchmarks.loss import methods
from benchmarks.loss import runs as language_runs
from benchmarks.loss.runs import Curve, Runs, gradients
from examples.character_model import Corpus, Transformer, adamw, next_character_loss
from tests.ranks import run_ranks

TEXTS = ["the quick brown fox " * 20, "0123456789" * 30]
LR, STEPS, WORKERS = 0.01, 10, 4


def task():
    """In float64, since Adam magnifies the rounding of gradients that should be zero."""
    torch.manual_seed(0)
    corpus = Corpus(TEXTS)
    model = Transformer(len(corpus.characters), width=4, layers=1, heads=1).double()
    return model, [corpus.draw(WORKERS, 2) for _ in range(STEPS)]


def flat(model):
    return parameters_to_vector(model.parameters()).detach()


@torch.no_grad()
def simulate(method, **setting):
    model, batches = task()
    run = method(nn.Parameter(flat(model).repeat(WORKERS, 1)), LR, **setting)
    for batch in batches:
        run.weights.grad = gradients(model, run.weights, *batch)
        run.step()
    return run


def real_methods(rank, world_size):
    from torch.distributed.algorithms.ddp_comm_hooks import post_localSGD_hook as hooks
    from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
    from torch.distributed.optim import PostLocalSGDOptimizer

    start, batches = task()

    def train(model, optimizer=None):
        for inputs, targets in batches:
            next_character_loss(model(inputs[rank]), targets[rank]).backward()
            if optimizer:
                optimizer.step()
                model.zero_grad()
        return flat(model)

    results = {}
    model = nn.parallel.DistributedDataParallel(copy.deepcopy(start))
    results["DDP"] = train(model, adamw(model.parameters(), LR))

    model = nn.parallel.DistributedDataParallel(copy.deepcopy(start))
    state = hooks.PostLocalSGDState(None, None, 3, post_local_gradient_allreduce=False)
    model.register_comm_hook(state, hooks.post_localSGD_hook)
    optimizer = PostLocalSGDOptimizer(adamw(model.parameters(), LR), PeriodicModelAverager(4, 3))
    results["PostLocalSGD"] = train(model, optimizer)

    model = copy.deepcopy(start)
    gossip = tdp.DistributedGossip(tdp.topology.one_peer_exponential(world_size))
    results["Decentralized"] = train(
        model, tdp.Decentralized(adamw(model.parameters(), LR), gossip)
    )

    if find_spec("decent_dp"):
        from decent_dp.ddp import DecentralizedDataParallel
        from decent_dp.optim import AccumAdamW

        def accumulating(named):
            params = [param for _, param in named]
            return AccumAdamW(params, LR, (0.9, 0.99), weight_decay=0.01, accum_iter=3)

        model = DecentralizedDataParallel(copy.deepcopy(start), accumulating, None, "one-peer-exp")
        results["DecentDP"] = train(model)
        model.global_avg()  # Waits for the last message.
    return results


@pytest.fixture(scope="module")
def real():
    return run_ranks(real_methods, WORKERS)


@pytest.mark.parametrize(
    ("method", "setting"),
    [
        (methods.DDP, {}),
        (methods.PostLocalSGD, {"every": 4, "warm_up": 3}),
        (methods.Decentralized, {"every": 1}),
        (methods.DecentDP, {"accumulate": 3}),
    ],
)
def test_a_simulated_method_follows_the_real_one(real, method, setting):
    if method is methods.DecentDP:
        pytest.importorskip("decent_dp")
    expected = torch.stack([results[method.__name__] for results in real])
    torch.testing.assert_close(simulate(method, **setting).weights, expected, atol=1e-7, rtol=0)


def test_diloco_follows_its_paper():
    shared, batches = task()
    workers = [copy.deepcopy(shared) for _ in range(WORKERS)]
    inner = [adamw(model.parameters(), LR) for model in workers]
    x, velocity = flat(shared), 0
    for step, (inputs, targets) in enumerate(batches, 1):
        for index, model in enumerate(workers):
            model.zero_grad()
            next_character_loss(model(inputs[index]), targets[index]).backward()
            inner[index].step()
        if step % 5 == 0:
            change = sum(x - flat(model) for model in workers) / WORKERS
            velocity = 0.9 * velocity + change
            x = x - 0.7 * (change + 0.9 * velocity)
            for model in workers:
                nn.utils.vector_to_parameters(x.clone(), model.parameters())
    full, short = (simulate(methods.DiLoCo, every=5, gain=7, momentum=0.9, int4=b) for b in (0, 1))
    torch.testing.assert_close(full.weights, x.expand(WORKERS, -1))
    assert full.sent == 2 * 1.5 * 4 * len(x)
    assert 7.5 < full.sent / short.sent < 8
    assert 0 < (short.shared - x).norm() < 0.15 * (x - flat(shared)).norm()


def test_tuning_finds_the_best_setting_and_repeats_no_run(tmp_path, monkeypatch):
    seen = []

    def train(corpus, method, setting, workers, steps, seed):
        seen.append(tuple(setting.values()))
        loss = (setting["a"] - 1) ** 2 + (setting["b"] - 4) ** 2
        return Curve([0], [float("nan") if setting["a"] > 3 else loss])

    monkeypatch.setattr(language_runs, "train", train)
    for _ in range(2):
        axes = {"a": range(5), "b": range(5)}
        best = Runs(TEXTS, 1, tmp_path).tune(methods.DDP, {"a": 4, "b": 0}, axes, WORKERS)
        assert best == {"a": 1, "b": 4}
    assert len(seen) == len(set(seen))
