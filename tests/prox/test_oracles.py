"""Convex operators against cvxpy, the others against brute force."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.prox.cases import BOXED, CASES, LOWER, SHAPE, UNEVEN, UPPER, WEIGHTS, over, randn, terms
from torchdprox import prox


def group_norms(op, x, weight):
    rows = x if op.dim == 0 else x.T
    labels = np.arange(rows.shape[0]) if op.groups is None else op.groups.numpy()
    blocks = [rows[np.flatnonzero(labels == label)] for label in np.unique(labels)]
    weights = np.broadcast_to(weight, len(blocks))
    return sum(
        w * (math.sqrt(block.size) if op.sqrt_size else 1) * cp.norm(block, "fro")
        for w, block in zip(weights, blocks, strict=True)
    )


def model(op, x):
    """Return the penalty and the constraints as cvxpy expressions."""
    match op:
        case prox.Sum():
            penalties, constraints = zip(*(model(term, x) for term in op.terms), strict=True)
            return sum(penalties), list(itertools.chain(*constraints))
        case prox.L1():
            return cp.sum(cp.multiply(np.broadcast_to(op.weight, x.shape), cp.abs(x))), []
        case prox.SquaredL2():
            return op.weight / 2 * cp.sum_squares(x), []
        case prox.ElasticNet(weight=weight, l1_ratio=ratio):
            return weight * (ratio * cp.sum(cp.abs(x)) + (1 - ratio) / 2 * cp.sum_squares(x)), []
        case prox.GroupLasso():
            return group_norms(op, x, op.weight), []
        case prox.SparseGroupLasso(weight=weight, l1_ratio=ratio):
            return weight * (ratio * cp.sum(cp.abs(x)) + group_norms(op, x, 1 - ratio)), []
        case prox.NuclearNorm():
            return op.weight * cp.normNuc(x), []
        case prox.Box():
            lower, upper = (np.broadcast_to(b, x.shape).clip(-99, 99) for b in (op.lower, op.upper))
            return 0, [x >= lower, x <= upper]
        case prox.L1Ball():
            return 0, [cp.sum(cp.abs(x)) <= op.radius]
        case prox.L2Ball():
            return 0, [cp.norm(x, "fro") <= op.radius]
        case prox.Simplex():
            return 0, [x >= 0, cp.sum(x) == op.total]
    raise NotImplementedError(op)


def assert_matches_cvxpy(op, inputs):
    x, v, step = cp.Variable(SHAPE), cp.Parameter(SHAPE), cp.Parameter(nonneg=True)
    penalty, constraints = model(op, x)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - v) / 2 + step * penalty), constraints)
    for point, step.value in inputs:
        v.value = point.numpy()
        problem.solve(solver=cp.CLARABEL)
        ours = op(point, step.value)
        # The solver's objective is far more accurate than its point, so test both.
        assert_close(ours, torch.from_numpy(x.value), rtol=0, atol=2e-3)
        least = problem.value
        x.value = ours.numpy()
        assert problem.objective.value == pytest.approx(least, rel=1e-6, abs=1e-6)
        assert all(np.max(constraint.violation()) < 1e-14 for constraint in constraints)
        assert op.value(ours).item() == pytest.approx(getattr(penalty, "value", 0), abs=1e-12)


@over([op for op in CASES if op.convex] + BOXED)
def test_convex_operators_match_cvxpy(op):
    settings = enumerate([(1, 1.0), (3, 0.4), (0.3, 0.2), (1, 5.0)])
    assert_matches_cvxpy(op, [(size * randn(*SHAPE, seed=i), t) for i, (size, t) in settings])


def test_every_pair_of_convex_operators_is_exact_or_refused():
    pool = [
        *(prox.L1(WEIGHTS), prox.SquaredL2(0.6), UNEVEN, prox.GroupLasso(0.5)),
        *(prox.NuclearNorm(0.6), prox.Box(LOWER, UPPER), prox.NonNegative()),
        *(prox.L1Ball(2), prox.L2Ball(1), prox.Simplex()),
    ]
    accepted = 0
    for seed, (a, b) in enumerate(itertools.combinations_with_replacement(pool, 2)):
        try:
            total = a + b
        except ValueError:
            with pytest.raises(ValueError, match="no exact prox"):
                b + a
            continue
        accepted += 1
        v = 2 * randn(*SHAPE, seed=seed)
        assert torch.equal(total(v, 0.8), (b + a)(v, 0.8))
        assert_matches_cvxpy(total, [(v, 0.8)])
    assert accepted == 29


def test_group_lasso_in_a_box_is_not_one_after_the_other():
    group, box, v = prox.GroupLasso(1.0), prox.Box(-0.3, 0.7), 2 * randn(*SHAPE)
    x = (group + box)(v, 1.0)
    assert (x - box(group(v, 1.0), 1.0)).abs().max() > 0.01
    assert (x - group(box(v, 1.0), 1.0)).abs().max() > 0.01


def test_the_root_search_reaches_machine_precision_and_exact_zeros():
    group, v = prox.GroupLasso(2.0), randn(200, 4)
    x, expected = (group + prox.Box(-50, 50))(v, 1.0), group(v, 1.0)
    assert_close(x, expected, rtol=0, atol=1e-14)
    assert torch.equal(x == 0, expected == 0)
    assert 0 < x.count_nonzero() < x.numel()


def scalar_penalty(op, x):
    size, weight = x.abs(), getattr(op, "weight", None)
    match op:
        case prox.MCP(gamma=gamma):
            inner = weight * size - size**2 / (2 * gamma)
            return inner.where(size <= gamma * weight, gamma * weight**2 / 2)
        case prox.SCAD(gamma=gamma):
            middle = (2 * gamma * weight * size - size**2 - weight**2) / (2 * (gamma - 1))
            outer = middle.where(size <= gamma * weight, (gamma + 1) * weight**2 / 2)
            return outer.where(size > weight, weight * size)
        case prox.SquaredL2():
            return weight * x**2 / 2
        case prox.NonNegative():
            return torch.zeros_like(x).where(x >= 0, math.inf)
    return sum(scalar_penalty(term, x) for term in op.terms)


CONCAVE = [prox.MCP(0.7), prox.MCP(1, gamma=0.5), prox.SCAD(0.6), prox.SCAD(1, gamma=2)]


@over(CONCAVE + [op + prox.SquaredL2(0.1) + prox.NonNegative() for op in CONCAVE[::2]])
def test_concave_penalties_beat_a_fine_grid_at_every_step(op):
    grid = torch.arange(-2000, 2001, dtype=torch.float64) / 400
    v = torch.arange(-100, 101, dtype=torch.float64) / 20
    distances = (grid - v[:, None]) ** 2 / 2
    for step in (
        0.1,
        0.5,
        1.0,
        2.0,
        2.7,
        3.0,
        3.7,
        4.7,
        6.0,
        12.0,
    ):  # Includes each change of case.
        x = op(v, step)
        best = (distances + step * scalar_penalty(op, grid)).amin(1)
        assert ((x - v) ** 2 / 2 + step * scalar_penalty(op, x) <= best + 1e-12).all()
        assert_close(op.value(x), scalar_penalty(op, x).sum())


def allows(op, support):
    if isinstance(op, prox.TopK):
        return support.sum((1, 2)) <= op.k
    blocks = (support.mT if op.dim == 0 else support).reshape(len(support), -1, op.m)
    return (blocks.sum(2) <= op.n).all(1)


COUNTS = [prox.TopK(0), prox.TopK(5), prox.TopK(99), prox.NMSparsity(), prox.NMSparsity(1, 2)]
COUNTS += [prox.NMSparsity(2, 3, dim=0)]
EXTRAS = prox.L1(WEIGHTS) + prox.SquaredL2(0.5) + prox.NonNegative()


@over(COUNTS + [op + EXTRAS for op in COUNTS])
def test_cardinality_constraints_match_the_best_of_all_supports(op):
    supports = (torch.arange(2**12)[:, None] >> torch.arange(12) & 1).reshape(-1, *SHAPE)
    supports = supports[allows(terms(op)[0], supports)]
    weights, ridge = (WEIGHTS.double(), 0.5) if isinstance(op, prox.Sum) else (0, 0)
    for v in (randn(*SHAPE), 1 + randn(*SHAPE, seed=1), torch.ones(SHAPE).double()):
        free = ((v - weights) / (1 + ridge)).relu() if ridge else v
        x = op(v, 1.0)
        points = torch.cat([x[None], supports * free])
        costs = ((points - v) ** 2 / 2 + weights * points.abs() + ridge / 2 * points**2).sum((1, 2))
        assert allows(terms(op)[0], x[None] != 0)
        assert_close(costs[0], costs[1:].min())


@pytest.mark.parametrize(
    "make",
    [
        prox.L1,
        lambda weight: prox.L1(weight * (WEIGHTS + 0.5)),
        lambda weight: prox.ElasticNet(weight, l1_ratio=0.3),
        prox.GroupLasso,
        lambda weight: prox.GroupLasso(
            [weight, 2 * weight], 1, groups=[0, 1, 1, 1], sqrt_size=True
        ),
        lambda weight: prox.SparseGroupLasso(weight, l1_ratio=0.3, sqrt_size=True),
        lambda weight: prox.SparseGroupLasso(weight, l1_ratio=1),
        prox.NuclearNorm,
    ],
)
def test_max_weight_is_where_a_regression_becomes_zero(make):
    features, targets = randn(20, 3), randn(20, 4, seed=1)
    largest = prox.max_weight(make(1.0), -features.T @ targets / 20)
    x = cp.Variable(SHAPE)
    loss = cp.sum_squares(features.numpy() @ x - targets.numpy()) / 40
    for factor in (0.99, 1.01):
        cp.Problem(cp.Minimize(loss + model(make(factor * largest), x)[0])).solve(cp.CLARABEL)
        assert (np.abs(x.value).max() < 2e-5) == (factor > 1)


def test_max_weight_ignores_a_scalar_weight_and_unpenalised_entries():
    gradient = torch.tensor([9.0, -3.0, 1.0])
    assert prox.max_weight(prox.L1(0), gradient) == 9
    assert prox.max_weight(prox.L1([0, 2, 1]), gradient) == 1.5
    assert prox.max_weight(prox.GroupLasso([0, 2, 1]), gradient) == 1.5
