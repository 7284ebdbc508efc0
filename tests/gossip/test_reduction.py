import math

import pytest
import torch

import torchdprox as tdp
from torchdprox.gossip.compression import codec_named
from torchdprox.gossip.reduction import Options, Reduction, nonzero_median


def reduced(message, codec):
    norm, network = message.norm(dim=1), tdp.SimulatedAllReduce(len(message))
    reduction = Reduction(message, norm, norm.unsqueeze(1), network, Options(codec))
    for _ in reduction.run(0):
        pass
    return reduction.outcome()[0]


@pytest.mark.parametrize("poison", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("codec", [None, codec_named("int2")])
def test_entries_that_are_not_finite_leave_as_zeros(poison, codec):
    bad = torch.randn(3, 40)
    zeroed = bad.clone()
    bad[1, ::3], zeroed[1, ::3] = poison, 0
    assert torch.equal(reduced(bad, codec), reduced(zeroed, codec))


@pytest.mark.parametrize("workers", range(1, 7))
def test_the_median_leaves_out_zeros_and_is_the_lower_one(workers):
    values = torch.randn(2, workers, 50) * (torch.rand(2, workers, 50) < 0.6)
    values[0, 0, :10] = math.inf
    expected = values.masked_fill(values == 0, math.nan).nanmedian(1, keepdim=True).values
    torch.testing.assert_close(nonzero_median(values), expected, rtol=0, atol=0, equal_nan=True)
