import pytest
import torch

import torchdprox as tdp
from tests.problems import LeastSquares
from torchdprox import prox, topology


def test_solves_reports_and_plots():
    problem = LeastSquares(6)
    param = problem.start()
    optimizer = problem.tuned(param, topology.ring(6))
    solution = tdp.solve(optimizer, problem.closure(param), tol=1e-10)
    assert solution.converged
    assert problem.error(param) < 1e-8
    assert torch.equal(param == 0, (problem.optimum == 0).expand(6, -1))
    assert solution["rounds"][-1] == optimizer.rounds * solution["gradients"][-1]
    assert solution["bytes"][-1] == solution["rounds"][-1] * 6 * 2 * 12 * 8
    for x in ("gradients", "rounds", "bytes"):
        assert list(solution.plot(x).axes[0].lines[0].get_xdata()) == solution[x]
    assert tdp.solve(optimizer, problem.closure(param), tol=1e-6)["gradients"][-1] <= 20


def test_a_problem_whose_solution_is_zero():
    problem = LeastSquares(6)
    problem.weight *= 20
    param = problem.start()
    assert tdp.solve(problem.tuned(param, topology.ring(6)), problem.closure(param)).converged
    assert not param.any()


@pytest.mark.parametrize(
    ("shrink_L", "dtype", "options", "reason", "advice"),
    [
        (20, torch.float64, {}, "diverged", "raise L"),
        (20, torch.float32, {"check_every": 500}, "diverged", "raise L"),
        (1, torch.float32, {"tol": 1e-12}, "stalled", "float64"),
        (1, torch.float64, {"max_steps": 7}, "max_steps", "after 7 steps"),
    ],
)
@pytest.mark.filterwarnings("ignore:The gradient of worker")
@pytest.mark.slow(sample=3)
def test_says_why_it_stopped(shrink_L, dtype, options, reason, advice):
    problem = LeastSquares(4)
    problem.L = [L / shrink_L for L in problem.L]
    param = problem.start(dtype)
    with pytest.warns(RuntimeWarning, match=advice):
        solution = tdp.solve(
            problem.tuned(param, topology.ring(4)), problem.closure(param), **options
        )
    assert solution.reason == reason


@pytest.mark.slow
def test_a_biased_method_is_not_called_converged():
    problem, gossip = LeastSquares(6), tdp.SimulatedGossip(topology.ring(6))
    param = problem.start()
    optimizer = tdp.DProx.algorithm1(
        [param], problem.L, problem.mu, 4, prox=prox.L1(problem.weight), communicator=gossip
    )
    with pytest.warns(RuntimeWarning, match="raise rounds"):
        assert not tdp.solve(optimizer, problem.closure(param)).converged


def test_a_closure_without_backward_is_refused():
    with pytest.raises(ValueError, match="backward"):
        tdp.solve(tdp.DProx([torch.zeros(2, requires_grad=True)], 0.1), lambda: 0.0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_estimated_smoothness_is_just_above_the_truth(dtype):
    problem, gossip = LeastSquares(5, steep=30), tdp.SimulatedGossip(topology.ring(5))
    param = (problem.start(dtype).detach() + 3).requires_grad_()
    estimates = tdp.estimate_smoothness([param], problem.closure(param), communicator=gossip)
    assert all(L <= estimate <= 1.06 * L for L, estimate in zip(problem.L, estimates, strict=True))
    assert (param == 3).all()
    assert param.grad is None
