"""The fused kernels against the plain code, and how they are built."""

import pytest
import torch
from torch._dynamo.utils import counters

import torchdprox as tdp
from tests.optim.test_resources import with_gradients
from tests.ranks import run_ranks
from tests.training import Job, NoNetwork, dprox, streaming, wrapped
from torchdprox import prox, topology
from torchdprox._device import Scratch
from torchdprox._kernels import Fusion, Native
from torchdprox.gossip.compression import codec_named


@pytest.mark.filterwarnings("error:torchdprox could not compile")
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
@pytest.mark.parametrize(("workers", "correction"), [(0, True), (3, True), (3, False)])
@pytest.mark.parametrize(
    "operator",
    [
        None,
        prox.L1(0.5),
        prox.NonNegative(),
        prox.ElasticNet(0.5) + prox.Box(0.2, 0.9),
        prox.MCP(0.5),
        prox.Sparsity(0.5, 5),
    ],
    ids=repr,
)
@pytest.mark.slow(sample=7)
def test_the_compiled_kernel_matches_the_eager_one(operator, workers, correction, dtype):
    def run(compile):
        torch.manual_seed(0)
        axis = (workers,) * bool(workers)
        params = [torch.ones((*axis, n), dtype=dtype, requires_grad=True) for n in (70_001, 3, 5)]
        optimizer = tdp.DProx(
            params,
            0.1,
            weight_decay=0.1,
            prox=operator,
            communicator=tdp.SimulatedGossip(topology.path(workers)) if workers else None,
            correction=correction,
            compile=compile,
        )
        for lr in (0.1, 0.1, 0.0, 0.2, 0.05):
            optimizer.param_groups[0]["lr"] = lr
            for param in params:
                param.grad = torch.randn_like(param)
            optimizer.step()
        return [(optimizer.iterates(p), optimizer.state[p].get("subgradient")) for p in params]

    tolerance = 1e-12 if dtype == torch.float64 else 1e-4
    if isinstance(operator, prox.Sparsity) and dtype == torch.bfloat16:
        # Such coarse gradients give ties in the ranking, which rounding breaks either way.
        fused, eager = (torch.cat([x[0].flatten() for x, _ in run(c)]) for c in (True, False))
        assert ((fused - eager).abs() > tolerance).float().mean() < 2e-4
    else:
        torch.testing.assert_close(run(True), run(False), rtol=0, atol=tolerance)


@pytest.mark.parametrize("position", [0, 500, 1002])
def test_the_compiled_kernel_finds_a_nan_anywhere(position):
    (param,) = with_gradients([(3, 1003)])
    gossip = tdp.SimulatedGossip(topology.path(3))
    optimizer = tdp.DProx([param], 0.1, communicator=gossip, compile=True)
    param.grad[1, position] = torch.nan
    with pytest.warns(RuntimeWarning, match="worker 1 is NaN"):
        optimizer.step()
    assert param.isfinite().all()


def test_without_a_compiler_it_warns_and_continues(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.warns(RuntimeWarning, match="could not compile.*no-such-compiler"):
        job = Job(compile=True)
    assert torch.equal(job.run(3).weights(), Job(compile=False).run(3).weights())


@pytest.mark.filterwarnings("error")
def test_the_default_uses_a_compiler_and_does_quietly_without(monkeypatch):
    assert isinstance(Fusion(None).of(torch.zeros(1)), Native)
    monkeypatch.setenv("CXX", "no-such-compiler")
    assert Fusion(None).of(torch.zeros(1)) is None
    Job().run(1)


def through_codec(compile, compression, message, base):
    codec = codec_named(compression)(message, Scratch(), Fusion(compile).of(message))
    codes = codec.new_codes()
    codec.encode(message, base, codes)
    return codes, codec.decode(codes, base, torch.empty_like(message))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("compression", ["int8", "int4", "int2"])
@pytest.mark.parametrize("shape", [(1, 1), (3, 7), (2, 257), (1, 8193), (2, 70_001)])
def test_the_fused_codec_gives_the_same_bits(shape, compression, dtype):
    message = torch.randn(shape, dtype=dtype)
    for base in (None, torch.randn_like(message), message):
        fused, plain = (through_codec(c, compression, message, base) for c in (True, False))
        assert all(map(torch.equal, fused, plain))


@pytest.mark.parametrize("count", [1, 2])
def test_a_gradient_without_memory_is_not_read(count):
    params = [torch.ones(3, requires_grad=True) for _ in range(count)]
    for param in params:
        param.sgn().sum().backward()
    tdp.DProx(params, 0.1).step()
    assert (params[0] == 1).all()


def test_threads_change_nothing():
    def run(threads):
        torch.set_num_threads(threads)
        torch.manual_seed(0)
        (param,) = with_gradients([(200_003,)])
        optimizer = tdp.DProx([param], 0.1, prox=prox.L1(0.5))
        optimizer.step()
        return param, *through_codec(True, "int4", param.detach()[None], None)

    assert all(map(torch.equal, run(2), run(1)))


MIXED = [("int4", dprox), (None, dprox), ("int8", wrapped), ("int2", streaming)]


def mixed_ranks(rank, size):
    def run(compression, make):
        gossip = tdp.DistributedGossip(topology.ring(3), compression=compression, timeout=30)
        job = Job(gossip, make=make, compile=rank > 0, width=70).run(9)
        return job.weights(), job.optimizer.state[job.model[0].weight].get("public")

    return [run(*case) for case in MIXED]


def test_ranks_with_and_without_the_kernel_train_together():
    for (compression, make), *ranks in zip(MIXED, *run_ranks(mixed_ranks, 3), strict=True):
        gossip = tdp.SimulatedGossip(topology.ring(3), compression=compression)
        expected = Job(gossip, make=make, compile=False, width=70).run(9).weights()
        weights, copies = zip(*ranks, strict=True)
        torch.testing.assert_close(torch.cat(weights), expected, rtol=0, atol=1e-10)
        if copies[0] is not None:  # Rank 0's copy of rank 1's message is rank 1's own, bit for bit.
            assert torch.equal(copies[0][1], copies[1][0])


def test_postponed_sums_change_nothing():
    def run(compile):
        torch.manual_seed(0)
        (param,) = with_gradients([(40_000,)])
        options = {"prox": prox.L1(0.1), "every": 4, "compile": compile}
        optimizer = tdp.Decentralized(torch.optim.Adam([param]), NoNetwork(), **options)
        states = []
        for step in range(19):
            param.grad = None if step == 5 else torch.randn_like(param)
            if step == 10:
                param.grad[-1] = torch.inf
            optimizer.step()
            if step in (1, 6, 14, 18):
                states.append(optimizer.state_dict()["state"])
        return states

    with pytest.warns(RuntimeWarning, match="NaN or infinite"):
        torch.testing.assert_close(run(None), run(False), rtol=1e-4, atol=1e-3)


@pytest.mark.slow
def test_inductor_matches_and_compiles_nothing_for_a_new_rate():
    def run(compile):
        torch.manual_seed(0)
        (param,) = with_gradients([(3, 700)])
        gossip = tdp.SimulatedGossip(topology.ring(3), compression="int4")
        optimizer = tdp.DProx([param], 0.1, prox=prox.L1(0.5), communicator=gossip, compile=compile)
        graphs = []
        for lr in (0.1, 0.05, 0.0, 0.2):
            optimizer.param_groups[0]["lr"] = lr
            optimizer.step()
            graphs.append(counters["stats"]["unique_graphs"])
        return param, graphs

    (expected, (before, *_)), (actual, graphs) = run(False), run("inductor")
    torch.testing.assert_close(actual, expected)
    assert before < graphs[0] == graphs[-1]
