"""Constraints in low precision and at extreme scales."""

import pytest
import torch

from tests.prox.cases import randn
from torchdprox import prox

DTYPES = [torch.float64, torch.float32, torch.bfloat16, torch.float16]


@pytest.mark.parametrize("dtype", DTYPES)
def test_bounds_round_inwards_and_no_further(dtype):
    lower = randn(500)
    upper = lower + 0.1
    v = torch.full((500,), 9, dtype=dtype)
    for op in (prox.Box(lower, upper), prox.Box(lower, upper) + prox.GroupLasso(0.1)):
        high, low = op(v, 1.0), op(-v, 1.0)
        assert ((high.double() <= upper) & (high.nextafter(v).double() > upper)).all()
        assert ((low.double() >= lower) & (low.nextafter(-v).double() < lower)).all()
    assert prox.Box(-0.1, 0.1)(v, 1.0).max().item() <= 0.1
    assert torch.equal(prox.Box(-1e300, 1e300)(v, 1.0), v)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_pinned_entry_takes_the_nearest_number(dtype):
    op = prox.Box(0.1, 0.1)
    x = op(torch.tensor([-1, 1], dtype=dtype), 1.0)
    assert torch.equal(x, torch.full((2,), 0.1, dtype=dtype))
    assert op.value(x) == 0


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(500, 1), (500, 7), (2, 30_000)])
def test_balls_reach_but_never_exceed_their_radius(dtype, shape):
    v = (randn(*shape) + 9).to(dtype)
    for ball, order in ((prox.L1Ball, 1), (prox.L2Ball, 2)):
        for radius in (0.1, 3.3):
            norms = ball(radius).stacked(v, 1.0).double().abs().pow(order).sum(1) ** (1 / order)
            assert (norms <= radius).all()
            assert (norms >= radius * (1 - 16 * torch.finfo(dtype).eps)).all()
        assert not ball(0).stacked(v, 1.0).any()


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_projections_survive_extreme_scales(scale):
    v = torch.tensor([3.0, -4.0]) * scale
    assert (prox.L2Ball(scale)(v, 1.0) / scale).tolist() == pytest.approx([0.6, -0.8], rel=1e-5)
    assert (prox.L1Ball(scale)(v, 1.0) / scale).tolist() == pytest.approx([0, -1], abs=1e-5)
    assert prox.Simplex()(v, 1.0).tolist() == ([1, 0] if scale > 1 else [0.5, 0.5])
    assert torch.equal(prox.GroupLasso(1.0)(v[None], 0.0), v[None])


def test_convolutions_are_grouped_by_filter_or_channel():
    v = randn(3, 4, 2, 2).contiguous(memory_format=torch.channels_last)
    for dim in (0, 1):
        slices = [s * (1 - 3.5 / s.norm()).clamp(min=0) for s in v.unbind(dim)]
        torch.testing.assert_close(prox.GroupLasso(3.5, dim)(v, 1.0), torch.stack(slices, dim))
    assert torch.linalg.matrix_rank(prox.NuclearNorm(3.5)(v, 1.0).flatten(1)) in (1, 2)
    assert (prox.NMSparsity(dim=1)(v, 1.0).count_nonzero(1) == 2).all()


def test_group_penalty_has_a_finite_gradient_at_zero_after_inference():
    op, x = prox.GroupLasso([1, 2], groups=[0, 0, 1]), torch.tensor([0.0, 0, 3], requires_grad=True)
    with torch.inference_mode():
        op(x, 1.0)
    op.value(x).backward()
    assert x.grad.tolist() == [0, 0, 2]
