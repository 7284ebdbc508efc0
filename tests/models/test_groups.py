import copy
import warnings
from collections import OrderedDict

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize, prune

from torchdprox import Decentralized, DProx, SimulatedGossip, Streaming, prox, report, topology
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
        (network(), {"layers": {nn.Embedding: "a"}}, "classes are .*Conv1d"),
        (network(), {"layers": {nn.ReLU(): "a"}}, "A key of layers"),
        (network(), {}, "Pass an operator"),
        (nn.BatchNorm1d(2), {"prox": "a"}, "no weight"),
        (nn.LazyLinear(2), {"prox": "a"}, "one batch first"),
        (network().parameters(), {"prox": "a"}, "model itself"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(ValueError, match=message):
        param_groups(model, **options)


def test_layers_are_chosen_by_class():
    attention = nn.MultiheadAttention(4, 2)
    model = nn.Sequential(nn.Embedding(5, 4), attention, nn.Linear(4, 4), nn.BatchNorm1d(4))
    layers = {(nn.Embedding, nn.LayerNorm): None, nn.MultiheadAttention: "a", nn.BatchNorm1d: "b"}
    for wrapped in (model, Replicas(model, 2)):
        assert summary(wrapped, param_groups(wrapped, "rest", layers=layers))[:-1] == [
            (None, ["0.weight"]),
            ("a", ["1.in_proj_weight", "1.out_proj.weight"]),
            ("b", ["3.weight"]),
            ("rest", ["2.weight"]),
        ]
    assert param_groups(Replicas(model[2], 2), layers={nn.Linear: "a"})[0]["prox"] == "a"


class Conv1D(nn.Module):
    """GPT-2's linear layer, as many projects copy it."""

    def __init__(self, nf, nx):
        super().__init__()
        self.nf, self.weight = nf, nn.Parameter(torch.randn(nx, nf))

    def forward(self, x):
        return x @ self.weight


def layers_and_their_matrices():
    """Layers of 8 inputs and 12 neurons, with a function that measures the (8, 12) matrix."""
    from torch_geometric.nn import Linear

    eye = torch.eye(8)
    return [
        (nn.Linear(8, 12, bias=False), lambda layer: layer(eye)),
        (Linear(8, 12, bias=False), lambda layer: layer(eye)),
        (Conv1D(12, 8), lambda layer: layer(eye)),
        (nn.Embedding(8, 12), lambda layer: layer(torch.arange(8))),
        (nn.Conv1d(8, 12, 1, bias=False), lambda layer: layer(eye[..., None])[..., 0]),
        (nn.ConvTranspose1d(8, 12, 1, bias=False), lambda layer: layer(eye[..., None])[..., 0]),
    ]


@pytest.mark.parametrize("dim", ["neurons", "inputs"])
@pytest.mark.parametrize(
    "build",
    [
        lambda dim: prox.GroupLasso(0.3, dim, sqrt_size=True),
        lambda dim: prox.SparseGroupLasso(0.3, dim),
        lambda dim: prox.NMSparsity(dim=dim),
        lambda dim: prox.L1(0.1) + prox.NMSparsity(dim=dim) + prox.SquaredL2(0.1),
        lambda dim: {"name": "group_lasso", "weight": 0.3, "dim": dim},
    ],
)
def test_named_dims_mean_the_same_in_every_layer(build, dim):
    pairs = layers_and_their_matrices()
    by_number = prox.resolve(build({"neurons": 0, "inputs": 1}[dim]))
    expected = [by_number(matrix(layer).detach().T, 1.0).T for layer, matrix in pairs]
    groups = param_groups(nn.ModuleList(layer for layer, _ in pairs), build(dim))
    assert [sorted(group) for group in groups] == [["params", "prox"]] * 2
    for group in groups:
        operator = prox.resolve(prox.resolve(group["prox"]).to_data())
        for parameter in group["params"]:
            parameter.data = operator(parameter.data, 1.0)
    torch.testing.assert_close([matrix(layer) for layer, matrix in pairs], expected)


def test_numbered_dims_and_budgets_keep_one_group():
    class Budget(prox.GroupLasso):
        spans_group = True

    model = nn.ModuleList(layer for layer, _ in layers_and_their_matrices())
    (group,) = param_groups(model, prox.GroupLasso(0.1, 0))
    assert sorted(group) == ["params", "prox"]
    (group,) = param_groups(model, Budget(0.1, "neurons"))
    assert group["transposed"] == [False, False, True, True, False, True]
    assert "transposed" not in param_groups(model[0], Budget(0.1, "neurons"))[0]
    with pytest.raises(ValueError, match='"neurons" or "inputs"'):
        prox.GroupLasso(0.1, "rows")


def test_named_dims_of_unusual_layers():
    from torch_geometric.nn import RGCNConv

    inputs = prox.GroupLasso(0.1, "inputs")
    assert param_groups(nn.Conv1d(4, 4, 3, groups=4), inputs)[0]["prox"].dim == 0
    model = RGCNConv(3, 4, 2)
    with pytest.warns(UserWarning, match=r"\['weight'\]: it holds several matrices"):
        groups = param_groups(model, inputs)
    assert summary(model, groups)[:2] == [(prox.GroupLasso(0.1, 0), ["root"]), (None, ["weight"])]


def tied_language_model():
    layers = {"embed": nn.Embedding(12, 8), "mix": nn.Linear(8, 8), "head": nn.Linear(8, 12)}
    layers["head"].weight = layers["embed"].weight
    return nn.Sequential(OrderedDict(layers))


def projected(model, *args, **options):
    """Apply each group's operator once, and return the groups."""
    groups = param_groups(model, *args, **options)
    for group in (group for group in groups if group["prox"] is not None):
        flags = group.get("transposed", [False] * len(group["params"]))
        for param, flag in zip(group["params"], flags, strict=True):
            operator = group["prox"].for_transposed() if flag else group["prox"]
            param.data = operator(param.data, 1.0)
    return groups


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("key", [None, "*", "embed", "embed.weight", "head", nn.Linear])
@pytest.mark.parametrize(
    "operator",
    [
        prox.Sparsity(0.5, 10, within=4),
        prox.NMSparsity(dim="inputs"),
        prox.NMSparsity(dim="inputs") + prox.SquaredL2(0.1),
    ],
)
def test_two_of_four_follows_a_tied_head(operator, key):
    model = tied_language_model()
    projected(model, operator) if key is None else projected(model, layers={key: operator})
    assert (model.head.weight.view(12, 2, 4).count_nonzero(2) == 2).all()


def test_a_tied_embedding_keeps_the_group_that_checkpoints_expect():
    model = tied_language_model()
    groups = summary(model, param_groups(model, prox.NMSparsity(dim="inputs")))
    assert [names for _, names in groups[:2]] == [["mix.weight"], ["embed.weight"]]


@pytest.mark.parametrize("kind", [None, Decentralized, Streaming])
@pytest.mark.parametrize("positions", [4, 12])
def test_a_tied_embedding_stays_among_other_tables(positions, kind):
    model = nn.ModuleList(
        [nn.Embedding(12, 8), nn.Embedding(positions, 8), nn.Linear(8, 12, False)]
    )
    model[2].weight = model[0].weight
    workers, gossip = Replicas(model, 2), SimulatedGossip(topology.complete(2))
    groups = param_groups(workers, prox.NMSparsity(dim="inputs"))
    assert [len(group["params"]) for group in groups] == [2]
    if kind is None:
        optimizer = DProx(groups, 0.1, communicator=gossip)
    else:
        optimizer = kind(torch.optim.SGD(groups, 0.1), gossip)
    workers, optimizer = copy.deepcopy((workers, optimizer))
    sum(param.square().sum() for param in workers.parameters()).backward()
    optimizer.step()
    optimizer.load_state_dict(optimizer.state_dict())
    optimizer.finalize()
    assert (workers[2].weight.reshape(-1, 4).count_nonzero(1) == 2).all()
    assert (workers[1].weight.mT.reshape(-1, 4).count_nonzero(1) == 2).all()


@pytest.mark.filterwarnings("ignore:Sparsity will also remove")
@pytest.mark.parametrize(("dim", "user"), [("inputs", "head"), ("neurons", "embed")])
@pytest.mark.parametrize(
    "build", [lambda dim: prox.Sparsity(0.5, 10, dim=dim), lambda dim: prox.GroupLasso(1.0, dim)]
)
def test_whole_slices_of_a_tied_table_are_features_unless_chosen(build, dim, user):
    def zeros(model):
        weight = model.head.weight
        return bool((weight == 0).all(1).any()), bool((weight == 0).all(0).any())

    models = tied_language_model(), tied_language_model()
    for model in models:
        model.head.weight.data[0] = model.head.weight.data[:, 0] = 1e-3
    with pytest.warns(UserWarning, match=f"follows the axes of '{user}.weight'") as caught:
        projected(models[0], build(dim))
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        projected(models[1], layers={"embed" if user == "head" else "head": build(dim)})
    assert list(map(zeros, models)) == [(False, True), (True, False)]


def test_tied_layers_that_both_multiply_are_named():
    model = nn.Sequential(nn.Conv1d(4, 8, 1), nn.ConvTranspose1d(8, 4, 1))
    model[1].weight = model[0].weight
    with pytest.warns(UserWarning, match=r"axes of '0.weight', which is tied to \['1.weight'\]"):
        projected(model, prox.NMSparsity(dim="inputs"))
    assert (model[0].weight.count_nonzero(1) == 2).all()


def through(function):
    module = type("Through", (nn.Module,), {"forward": lambda self, x: function(x)})()
    return lambda layer: parametrize.register_parametrization(layer, "weight", module)


def masked(layer):
    return prune.random_unstructured(layer, "weight", 0.1)


L1, NEURONS = prox.L1(0.02), prox.GroupLasso(0.02, "neurons", sqrt_size=True)
WEIGHT_NORMS = [nn.utils.weight_norm, parametrizations.weight_norm]
SPECTRAL_NORMS = [nn.utils.spectral_norm, parametrizations.spectral_norm]


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("workers", [None, 2])
@pytest.mark.parametrize(
    ("wrap", "operator", "suits"),
    [
        *[(wrap, NEURONS, True) for wrap in (*WEIGHT_NORMS, masked)],
        *[(wrap, prox.NMSparsity(), True) for wrap in WEIGHT_NORMS + SPECTRAL_NORMS],
        *[(wrap, L1, False) for wrap in WEIGHT_NORMS + SPECTRAL_NORMS],
        (parametrizations.weight_norm, prox.GroupLasso(0.05, "inputs"), False),
        (parametrizations.weight_norm, prox.TopK(3), False),
        (through(lambda x: x.triu() + x.triu(1).T), L1, True),
        (through(torch.tanh), NEURONS, True),
        (through(lambda x: x.exp() / 8), L1, False),
        (through(lambda x: x - x.mean(1, keepdim=True)), L1, False),
        (parametrizations.orthogonal, L1, False),
    ],
)
@pytest.mark.slow(sample=5)
def test_computed_weights_end_sparse_or_are_spared_by_name(wrap, operator, suits, workers):
    torch.manual_seed(0)
    model = nn.Sequential(wrap(nn.Linear(8, 8)), nn.Tanh(), nn.Linear(8, 1))
    x, gossip = torch.randn(64, 8), None
    if workers:
        model, x = Replicas(model, workers), x.view(workers, -1, 8)
        gossip = SimulatedGossip(topology.complete(workers))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        groups = param_groups(model, operator)
    assert ["['0.weight']" in str(warning.message) for warning in caught] == [True] * (not suits)
    summary(model, groups)
    optimizer = DProx(groups, lr=0.05, communicator=gossip)
    for _ in range(60):
        optimizer.zero_grad()
        (model(x) - x[..., :1].tanh()).square().mean((-1, -2)).sum().backward()
        optimizer.step()
    optimizer.finalize()
    assert (model.eval()(x) - x[..., :1].tanh()).square().mean() < 0.25
    assert (report.sparsity(model)["0"].fraction > 0.3) == suits


def test_group_lasso_on_magnitudes_is_the_same_penalty():
    layer = parametrizations.weight_norm(nn.ConvTranspose1d(3, 4, 2), dim=1)
    operator = prox.GroupLasso([1.0, 2], "neurons", groups=[0, 1, 1, 1], sqrt_size=True)
    operator += prox.SquaredL2(0.3)
    group = param_groups(layer, operator)[0]
    expected = operator.for_transposed().value(layer.weight)
    torch.testing.assert_close(group["prox"].value(*group["params"]), expected)


def test_an_operator_that_suits_nothing_is_refused():
    model = nn.Sequential(parametrizations.weight_norm(nn.Linear(4, 4)), nn.Linear(4, 4))
    source = "0.parametrizations.weight.original"
    for options in ({"0": L1}, {"0.weight": L1}, {f"{source}1": L1}):
        with pytest.raises(ValueError, match="weight_norm divides"):
            param_groups(model, layers=options)
    with pytest.raises(ValueError, match="suits none"):
        param_groups(model[0], L1)
    groups = param_groups(model, layers={f"{source}0": L1})
    assert summary(model, groups)[0] == (L1, [f"{source}0"])
