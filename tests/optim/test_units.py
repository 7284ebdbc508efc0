"""`solve` on features, targets and losses of any size, against scikit-learn."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import ElasticNet, Lasso, LogisticRegression
from torch.nn import functional as F

import torchdprox as tdp
from tests.optim.linear_fit import DAY, LARGE, NOW, STANDARD, TARGETS, YEAR, Fit, solve_on_rank
from tests.ranks import run_ranks
from torchdprox import prox


@pytest.mark.parametrize(
    ("X", "options"),
    [
        (LARGE, {}),
        (LARGE, {"dtype": torch.float32}),
        (DAY, {"start": 0.4}),
        (YEAR, {"dtype": torch.float32}),
        (np.c_[DAY * [1, 1, 1e-6], np.zeros(120), np.ones(120)], {"start": 0.4}),
    ],
    ids=["large", "large float32", "times from afar", "times float32", "idle columns"],
)
@pytest.mark.slow(sample=4)
def test_a_badly_scaled_lasso(X, options):
    fit = Fit(X, **options)
    assert fit.solve(prox.L1(0.2)).converged
    fit.assert_matches(Lasso(0.1, tol=1e-10), X, accuracy=1e-3)
    delivered = fit.w.detach().clone()
    assert not fit.optimizer.training
    fit.optimizer.finalize()
    assert torch.equal(fit.w, delivered)


@pytest.mark.parametrize(("size", "offset", "weight"), [(1e9, 0, 1), (1e-9, 0, 1e12), (1, 1e8, 1)])
@pytest.mark.slow(sample=2)
def test_the_units_of_the_targets_and_the_loss(size, offset, weight):
    X, y = LARGE + np.array([0, 2, 0]), size * TARGETS + offset
    fit = Fit(X, y, loss=lambda *args, **options: weight * F.mse_loss(*args, **options))
    assert fit.solve(prox.L1(0.2 * size * weight)).converged
    fit.assert_matches(Lasso(0.1 * size, tol=1e-10), X, y, accuracy=1e-2)


@pytest.mark.parametrize(
    ("operator", "model"),
    [
        (prox.ElasticNet(0.4) + prox.NonNegative(), ElasticNet(0.2, positive=True, tol=1e-10)),
        (prox.GroupLasso(0.2, dim=1), Lasso(0.1, tol=1e-10)),
    ],
)
def test_other_operators(operator, model):
    fit = Fit(DAY)
    assert fit.solve(operator).converged
    fit.assert_matches(model, DAY)


def test_logistic_regression_on_times():
    labels = (TARGETS + STANDARD[::-1, 2] > 0).astype(float)
    fit = Fit(DAY, labels, loss=F.binary_cross_entropy_with_logits)
    assert fit.solve(None).converged
    expected = LogisticRegression(C=1e12, tol=1e-10).fit(STANDARD, labels).coef_[0]
    assert fit.coefficients * [3e4, 1, 1] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("X", "dtype", "operator", "lr"),
    [
        (LARGE, torch.float32, prox.L2Ball(1), None),
        (LARGE, torch.float64, prox.L1(0.2), 1),
        (STANDARD * [60, 1, 1] + NOW, torch.float32, prox.L1(0.2), None),
    ],
    ids=["tied entries", "the user's own steps", "lost digits"],
)
def test_what_cannot_be_solved_asks_for_scaling(X, dtype, operator, lr):
    with pytest.warns(RuntimeWarning, match="features need scaling"):
        assert not Fit(X, dtype=dtype).solve(operator, lr, max_steps=100).converged


@pytest.mark.filterwarnings("ignore:The gradient of worker")
def test_weights_that_are_not_finite_are_divergence():
    factors = iter([1.0, 1.0, 1.0])  # Enough for the first check and two steps.
    with pytest.warns(RuntimeWarning, match="the weights are NaN or infinite"):
        solution = Fit(STANDARD).solve(lambda v, step: v * next(factors, torch.nan))
    assert solution.reason == "diverged"


def test_the_optimizer_goes_on_from_the_result():
    fit = Fit(LARGE)
    fit.solve(prox.L1(0.2))
    found = fit.coefficients.copy()
    fit.optimizer.train()
    fit.optimizer.step(fit.closure)
    assert tdp.solve(fit.optimizer, fit.closure, progress=False).converged
    assert fit.coefficients == pytest.approx(found, rel=1e-4)


def test_a_well_scaled_problem_takes_the_optimizers_own_steps():
    X = np.c_[STANDARD, STANDARD[:, 0] > 0, STANDARD[:, 0] <= 0]  # Collinear with the intercept.
    fit, twin = Fit(X, dtype=torch.float32), Fit(X, dtype=torch.float32)
    steps = fit.solve(None, tol=1e-4)["gradients"][-1]
    L = tdp.estimate_smoothness([twin.w, twin.b], twin.closure, communicator=twin.gossip)
    groups = [{"params": [twin.w]}, {"params": [twin.b]}]
    optimizer = tdp.DProx.from_constants(groups, L, 0, communicator=twin.gossip)
    for _ in range(int(steps)):
        optimizer.zero_grad()
        optimizer.step(twin.closure)
    optimizer.finalize()
    assert torch.equal(fit.w, twin.w)


@pytest.mark.parametrize(
    ("X", "y", "loss", "bend"),
    [
        (DAY, TARGETS > 0, F.binary_cross_entropy_with_logits, 1 / 4),
        (STANDARD, 1e9 * TARGETS, F.mse_loss, 2),
    ],
    ids=["saturated", "rounded away"],
)
def test_smoothness_in_any_units(X, y, loss, bend):
    fit = Fit(X, y, torch.float32, loss=loss)
    truth = bend * torch.linalg.matrix_norm(fit.X.double(), 2) ** 2 / 40
    found = tdp.estimate_smoothness([fit.w], fit.closure, communicator=fit.gossip)
    assert found == pytest.approx((1.05 * truth).tolist(), rel=0.02)


class WithoutFloat64(torch.Tensor):
    """Stands in for a device such as MPS. Whatever is computed from it stays there until cpu()."""

    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        result = super().__torch_function__(func, types, args, kwargs)
        if func is torch.Tensor.cpu:
            return result.as_subclass(torch.Tensor)
        with torch._C.DisableTorchFunctionSubclass():
            for value in (result, *args):
                assert not isinstance(value, torch.Tensor) or value.dtype != torch.float64, func
        return result


def test_no_float64_on_the_device():
    fit = Fit(YEAR, dtype=torch.float32)
    fit.w, fit.b = (p.detach().as_subclass(WithoutFloat64).requires_grad_() for p in (fit.w, fit.b))
    with pytest.raises(AssertionError):
        fit.w.double()
    with pytest.warns(RuntimeWarning, match="max_steps"):
        fit.solve(prox.L1(0.2), lr=1, max_steps=2)


@pytest.mark.slow
def test_real_ranks():
    ((found, after_nan_on_one_rank),) = set(run_ranks(solve_on_rank, 3))
    assert after_nan_on_one_rank == "diverged"
    lasso = Lasso(0.1, tol=1e-10).fit(DAY, TARGETS)
    assert found == pytest.approx([*lasso.coef_, lasso.intercept_], rel=1e-4)
