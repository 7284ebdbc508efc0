"""The sparsity benchmark's claims, on scikit-learn's digits."""

import pytest

import torchdprox as tdp
from benchmarks.sparsity.mlp import SCHEDULES, Trial
from examples.example_data import load_images


@pytest.fixture(scope="module")
def trial():
    return Trial(*load_images(None), steps=600, seed=0)


@pytest.mark.parametrize(
    ("schedule", "compression"), [*((name, None) for name in SCHEDULES), ("cosine", "int4")]
)
@pytest.mark.slow
def test_a_ring_keeps_up_with_exact_averaging(trial, schedule, compression):
    ring, _ = trial.gossip(schedule, compression=compression)
    assert ring.accuracy > max(90, trial.exact(schedule).accuracy - 2.5)
    assert ring.zeros > 50


@pytest.mark.slow
def test_a_ring_keeps_up_with_pruning_at_the_same_size(trial):
    options = {"weight_decay": 1e-3, "communicator": tdp.SimulatedGossip(tdp.topology.ring(8))}
    ours = trial.to_size(90, lambda groups: tdp.DProx(groups, 0.2, **options))
    theirs = trial.pruned(90, 0.2, 1e-3)
    assert ours.zeros == theirs.zeros == pytest.approx(90, abs=0.01)
    assert ours.accuracy > max(90, theirs.accuracy - 2)
