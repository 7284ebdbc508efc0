"""One suite over every built-in operator."""

import copy
import io
import math
import pickle

import pytest
import torch
from torch.testing import assert_close

from tests.prox.cases import CASES, SHAPE, over, randn, terms
from torchdprox import prox

DTYPES = (torch.float64, torch.float32, torch.bfloat16, torch.float16)


def test_every_built_in_has_a_case():
    registry = prox.registry._REGISTRY
    built_in = {name for name, cls in registry.items() if cls.__module__.startswith("torchdprox.")}
    assert {op.to_data()["name"] for op in CASES} == built_in
    assert {registry[name].__name__ for name in built_in} <= set(prox.__all__)


@over(CASES)
@pytest.mark.slow(sample=5)
def test_passes_the_public_checker(op):
    prox.check(op, SHAPE, trials=4)


@over(CASES)
def test_keeps_dtype_and_stays_feasible(op):
    for dtype in DTYPES:
        v = (2 * randn(4, 3, 5)).to(dtype).permute(2, 1, 0)
        before = v.clone()
        x = op.stacked(v, 0.7)
        assert x.dtype == dtype
        assert x.data_ptr() != v.data_ptr()
        assert torch.equal(v, before)
        assert_close(
            x.double(), op.stacked(v.double(), 0.7), rtol=0, atol=64 * torch.finfo(dtype).eps
        )
        for worker in x:
            assert op.value(worker).shape == ()
            assert op.value(worker).isfinite()
            if not any(isinstance(term, prox.Simplex) for term in terms(op)):
                assert op.value(worker.double()).isfinite()


@over(CASES)
def test_step_zero_leaves_feasible_points_alone(op):
    v = randn(*SHAPE)
    x = op(v, 0.0)
    assert torch.equal(x, v) == bool(op.value(v).isfinite())
    assert_close(op(x, 0.0), x, rtol=0, atol=1e-14)


@over(CASES)
def test_residual_fills_a_strided_view_and_is_exact_at_zeros(op):
    for dtype in DTYPES:
        v = randn(5, *SHAPE).to(dtype)
        buffer = torch.full((5, 20), 9.0, dtype=dtype)
        out = buffer[:, 3:15].unflatten(1, SHAPE)
        op.residual(v, 1.3, out)
        x = op.stacked(v, 1.3)
        assert_close(out, v - x)
        assert torch.equal(out[x == 0], v[x == 0])
        assert (buffer[:, :3] == 9).all()
        assert (buffer[:, 15:] == 9).all()


@over(CASES)
def test_a_broken_worker_affects_no_other(op):
    v = randn(3, *SHAPE)
    expected = op.stacked(v, 0.5)
    v[1] = math.nan
    x = op.stacked(v, 0.5)
    assert torch.equal(x[::2], expected[::2])
    assert x[1].isnan().any()


# The search for a level among all entries does, but a run asks for it only some 50 times.
@over([op for op in CASES if not (isinstance(op, prox.Sparsity) and op.dim is None)])
def test_never_reads_values_on_the_host(op):
    v = torch.empty(2, *SHAPE, device="meta")  # Has no values, and rejects other devices' tensors.
    op.residual(v, 0.5, torch.empty_like(v))
    assert op.stacked(v, 0.5).device == v.device


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@over(CASES)
def test_cuda_agrees_with_the_cpu(op):
    v = randn(3, *SHAPE)
    assert_close(op.stacked(v.cuda(), 0.5), op.stacked(v, 0.5).cuda())


@over(CASES)
def test_survives_checkpoints_copies_and_pickles(op):
    file = io.BytesIO()
    torch.save(op.to_data(), file)
    file.seek(0)
    restored = prox.resolve(torch.load(file, weights_only=True))
    v = randn(*SHAPE)
    for twin in (restored, copy.deepcopy(op), pickle.loads(pickle.dumps(op))):
        assert twin == op
        assert hash(twin) == hash(op)
        assert torch.equal(twin(v, 0.5), op(v, 0.5))
    assert sum(op == other for other in CASES) == 1


@over(CASES)
def test_scalar_and_empty_tensors_work_or_are_refused(op):
    for shape in [(), (0,), (0, 4), (3, 0)]:
        v = torch.full((2, *shape), 1.5)
        try:
            op.validate(shape)
        except ValueError:
            assert not op.elementwise
            continue
        x, out = op.stacked(v, 0.5), torch.empty_like(v)
        op.residual(v, 0.5, out)
        assert_close(out, v - x)
        assert torch.equal(op(v[0], 0.5), x[0])
        assert op.value(x[0]).isfinite()
