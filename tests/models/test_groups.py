from collections import OrderedDict

import pytest
import torch
from torch import nn

from torchdprox.groups import param_groups
from torchdprox.replicas import Replicas


def network():
    features = nn.Sequential(nn.Conv1d(2, 3, 1), nn.BatchNorm1d(3), nn.LayerNorm((3, 4)))
    model = nn.Sequential(OrderedDict(features=features, fc=nn.Linear(4, 4), tied=nn.Linear(4, 4)))
    model.tied.weight = model.fc.weight
    return model


def summary(model, groups):
    names = {p: name.replace("_orig_mod.", "") for name, p in model.named_parameters()}
    assert sorted(id(p) for group in groups for p in group["params"]) == sorted(map(id, names))
    return [(group["prox"], [names[p] for p in group["params"]]) for group in groups]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda m: m,
        lambda m: Replicas(m, 2),
        lambda m: torch.compile(Replicas(m, 2), backend="eager"),
    ],
)
def test_only_weights_are_penalised(wrap):
    model = wrap(network())
    groups = param_groups(model, "all")
    assert summary(model, groups)[0] == ("all", ["features.0.weight", "fc.weight"])
    assert [group.get("weight_decay") for group in groups] == [None, 0.0]
    assert groups[1]["prox"] is None

    groups = param_groups(model, layers={"tied": "a", "features.1.weight": "b"})
    expected = [("a", ["fc.weight"]), ("b", ["features.1.weight"]), (None, ["features.0.weight"])]
    assert summary(model, groups)[:-1] == expected

    groups = param_groups(model, "rest", layers={"feat*": "a"})
    assert summary(model, groups)[:-1] == [("a", ["features.0.weight"]), ("rest", ["fc.weight"])]


def test_graph_and_attention_layers():
    from torch_geometric.nn import GCNConv, GraphNorm, HeteroLayerNorm

    attention = nn.MultiheadAttention(4, 2, add_bias_kv=True)
    model = nn.ModuleList([GCNConv(3, 4), GraphNorm(4), HeteroLayerNorm(4, 2), attention])
    expected = ["0.lin.weight", "3.in_proj_weight", "3.out_proj.weight"]
    assert summary(model, param_groups(model, "a"))[0] == ("a", expected)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (network(), {"layers": {"fc2": "a"}}, "matches none of .*fc.weight"),
        (network(), {"layers": {"features.1": "a"}}, "exact name"),
        (network(), {"layers": {"*": "a", "fc": "b"}}, "Put it first"),
        (network(), {}, "Pass an operator"),
        (nn.BatchNorm1d(2), {"prox": "a"}, "no weight"),
        (nn.LazyLinear(2), {"prox": "a"}, "one batch first"),
        (network().parameters(), {"prox": "a"}, "model itself"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(ValueError, match=message):
        param_groups(model, **options)
