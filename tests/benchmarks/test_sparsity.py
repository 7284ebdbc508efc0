"""The sparsity benchmark's claims, on scikit-learn's digits."""

import pytest

from benchmarks.sparsity import SCHEDULES, Trial
from examples.example_data import load_images


@pytest.fixture(scope="module")
def trial():
    return Trial(*load_images(None), steps=600, seed=0)


@pytest.mark.parametrize(
    ("schedule", "compression"), [*((name, None) for name in SCHEDULES), ("cosine", "int4")]
)
def test_a_ring_keeps_up_with_exact_averaging(trial, schedule, compression):
    ring, _ = trial.gossip(schedule, compression=compression)
    assert ring.accuracy > max(90, trial.exact(schedule).accuracy - 2.5)
    assert ring.zeros > 50


def test_pruning_reaches_the_sparsity_that_it_is_compared_at(trial):
    score = trial.pruned(80, gradual=True, lr=0.05, weight_decay=0)
    assert score.zeros == pytest.approx(80, abs=0.1)
    assert score.accuracy > 90
