"""A comparison means something only if the peers and the reference optimum are right."""

import cvxpy
import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import load_digits

from benchmarks.convex import baselines
from benchmarks.convex.problems import Logistic, read_sensors
from benchmarks.convex.tuning import Trial, grid, race
from torchdprox import topology

RING = topology.ring(8)


@pytest.fixture(scope="module")
def problem():
    pixels, labels = load_digits(return_X_y=True)
    features = sparse.csr_matrix(pixels[:400, 16:40] / 16)
    return Logistic(features, np.where(labels[:400] < 5, 1.0, -1.0), RING.size, condition=100)


def test_the_optimum_is_cvxpys(problem):
    x = cvxpy.Variable(problem.shape[1])
    loss = sum(cvxpy.mean(cvxpy.logistic(-shard @ x)) for shard in problem.shards) / RING.size
    penalty = problem.mu / 2 * cvxpy.sum_squares(x) + problem.weight * cvxpy.norm1(x)
    cvxpy.Problem(cvxpy.Minimize(loss + penalty)).solve(solver="CLARABEL")
    assert problem.error(x.value) < 1e-3


@pytest.mark.parametrize(
    ("method", "setting"),
    [
        (baselines.nids, {"step": 1.9, "reach": 1}),
        (baselines.pg_extra, {"step": 0.5, "reach": 1}),
        (baselines.dapg, {"step": 0.5, "reach": 1, "rounds": 4}),
        (baselines.algorithm1, {"rounds": 150}),
    ],
)
def test_exact_peers_reach_the_optimum(problem, method, setting):
    trial = Trial(method(problem, baselines.Network(RING), **setting), 1)
    assert trial.advance(problem, 10_000, 1e-8).best <= 1e-8


@pytest.mark.slow
def test_dgd_stops_short_in_proportion_to_its_step(problem):
    trials = grid(baselines.dgd, problem, baselines.Network(RING), step=(0.04, 0.02), reach=(1,))
    large, small = (trial.advance(problem, 40_000, 1e-8).best for trial in trials)
    assert large / small == pytest.approx(2, abs=0.3)


def test_the_race_finds_what_running_every_trial_finds(problem):
    def trials():
        axes = {"step": (0.5, 1.9, 3, 50), "reach": (1, 1.3)}
        return grid(baselines.nids, problem, baselines.Network(RING), **axes)

    finished = [trial for trial in trials() if trial.advance(problem, 5000, 1e-8).best <= 1e-8]
    fewest = min(trial.exchanges for trial in finished)
    assert race(problem, trials(), 1e-8, cap=5000).exchanges == fewest


def test_sensors_within_reach_are_linked(tmp_path):
    (path := tmp_path / "sensors.csv").write_text("id,x,y\n0,1,2\n1,5,2\n2,9,2")
    assert read_sensors(path).matrix().count_nonzero(1).tolist() == [2, 3, 2]
