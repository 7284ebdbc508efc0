"""Shrinking models that are not chains. Outputs are compared on inputs unlike the example."""

import copy
import io
import random
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import torchdprox as tdp
from tests.models.networks import Block, ResNet, encoder, normal, scrambled, zero
from torchdprox.shrink.example import tensors_in


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def call(model, inputs):
    if isinstance(inputs, dict):
        return tensors_in(model(**inputs))
    return tensors_in(model(*inputs) if isinstance(inputs, tuple) else model(inputs))


def shrunk(model, example, *others, tolerance=1e-8):
    """Shrink, save and load, and compare both results with the untouched model."""
    before = copy.deepcopy(model.state_dict())
    small, report = tdp.shrink(model, example, report=True)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert report.after == sum(p.numel() for p in small.parameters())
    tdp.save_shrunk(small, file := io.BytesIO())
    loaded = tdp.load_shrunk(model, io.BytesIO(file.getvalue()))
    assert repr(loaded) == repr(small)
    for inputs in others:
        expected = call(model, inputs)
        for result in (small, loaded):
            torch.testing.assert_close(call(result, inputs), expected, rtol=0, atol=tolerance)
    return small, report


def images(model):
    return shrunk(model, normal(1, 2, 4, 4), normal(3, 2, 7, 5))


def test_residual_and_bottleneck_blocks():
    model = scrambled(ResNet())
    basic, neck = model.basic.parts, model.bottleneck.parts
    zero(basic[0][0].weight, rows=[0, 1, 2])
    basic[0][1].bias.data[:3] = 3  # Under padding, one of these constants has to stay.
    zero(basic[1][0].weight, columns=[7])
    zero(neck[1][0].weight, rows=[0], columns=[4, 5])
    zero(neck[1][1].weight, rows=[1])
    zero(neck[2][0].weight, rows=[8, 9])
    zero(model.bottleneck.shortcut[0].weight, rows=[9])
    _, report = images(model)
    assert {name: new[:2] for name, (_, new) in report.resized.items() if new[1:]} == {
        "basic.parts.0.0.weight": (5, 6),
        "basic.parts.1.0.weight": (6, 5),
        "bottleneck.parts.0.0.weight": (6, 6),
        "bottleneck.parts.1.0.weight": (6, 6),
        "bottleneck.parts.2.0.weight": (9, 6),
        "bottleneck.shortcut.0.weight": (9, 6),
        "fc.weight": (3, 9),
    }
    assert list(report.left) == ["basic.parts.0.0", "bottleneck.parts.2.0"]
    assert "1 of 9 neurons are dead, but a layer that shares them" in str(report)


@pytest.mark.parametrize("groups", [1, 2, 8])
@pytest.mark.slow
def test_random_resnets_keep_their_outputs(groups):
    for seed in range(2):
        rng, model = random.Random(seed), scrambled(ResNet(groups))
        for weight in (p for name, p in model.named_parameters() if name.endswith("weight")):
            share = rng.choice([0, 0.3, 0.6, 1]) * (1 if weight.dim() > 1 else 0.3)
            picks = [[i for i in range(n) if rng.random() < share] for n in weight.shape[:2]]
            zero(weight, picks[0], picks[-1][::3] if weight.dim() > 1 else ())
        small, report = images(model)
        assert report.after < report.before
    assert not tdp.shrink(small, normal(1, 2, 4, 4), report=True)[1].resized


def test_units_that_are_only_silent_on_the_example_stay():
    model = scrambled(ResNet())
    zero(model.bottleneck.parts[2][0].weight, rows=[0])
    model.bottleneck.shortcut[1].bias.data[0] = -30
    model.bottleneck.shortcut[1].weight.data[0] = 1e-3
    example = normal(1, 2, 1, 1)
    assert not shrunk(model, example, 1e4 * normal(4, 2, 5, 5))[1].resized


@pytest.mark.parametrize(
    ("wiring", "rows", "width"),
    [
        (lambda m, x: x + m.down(F.relu(m.up(x), inplace=True)), 1, 3),
        (lambda m, x: x + m.down(F.silu(m.gate(x)) * m.up(x)), 1, 5),
        (lambda m, x: x + m.down(F.silu((h := m.up(x).chunk(2, -1))[0]) * h[1]), 2, 5),
        (lambda m, x: x + m.down(F.glu(m.up(x))), 2, 5),
        (lambda m, x: x + m.down((h := m.up(x))[..., ::2].tanh() * h[..., 1::2]), 2, 5),
    ],
)
def test_plain_and_gated_mlps(wiring, rows, width):
    layers = {"up": nn.Linear(4, 6 * rows), "gate": nn.Linear(4, 6), "down": nn.Linear(6, 4, False)}
    model = scrambled(Block(wiring, **layers)).requires_grad_(False)
    zero(model.up.weight, rows=[1, 2])  # Constants, which a live gate still varies.
    zero(model.down.weight, columns=[4])
    with torch.inference_mode():
        small, _ = shrunk(model, normal(1, 1, 4), normal(2, 5, 4))
    assert small.down.in_features == width
    assert not any(p.requires_grad or p.is_inference() for p in small.parameters())


def test_concatenation_and_transposed_convolutions():
    def wiring(m, x):
        return m.last(torch.cat([h := m.first(x).sigmoid(), m.up(m.down(h).sigmoid())], 1))

    layers = {"first": nn.Conv1d(2, 4, 1), "down": nn.Conv1d(4, 5, 2, 2)}
    layers |= {"up": nn.ConvTranspose1d(5, 3, 2, 2), "last": nn.Conv1d(7, 2, 1)}
    model = scrambled(Block(wiring, **layers))
    zero(model.first.weight, rows=[3])
    zero(model.down.weight, rows=[0, 1, 2])
    zero(model.last.weight, columns=[5])
    small, _ = shrunk(model, normal(1, 2, 2), normal(2, 2, 8))
    assert (small.up.in_channels, small.up.out_channels, small.last.in_channels) == (3, 2, 5)


@pytest.mark.parametrize("mask", [torch.ones(2, 1, dtype=torch.bool), torch.ones(2, 1).double()])
def test_a_mask_that_the_example_leaves_open(mask):
    layers = {"a": nn.Linear(4, 5), "b": nn.Linear(5, 4)}
    model = scrambled(Block(lambda m, x, mask: x + m.b(m.a(x).tanh() * mask), **layers))
    zero(model.a.weight, rows=[0, 1, 2])
    other = torch.tensor([[0], [1]]).to(mask)
    assert shrunk(model, (normal(2, 4), mask), (normal(2, 4), other))[0].a.out_features == 3


def pad_odd(h, value=0.0):
    return F.pad(h, (0, 1), value=value) if h.shape[-1] % 2 else h


class SameConv(nn.Conv1d):
    def forward(self, x):
        return super().forward(pad_odd(x))


def hooked_conv(*sizes):
    layer = nn.Conv1d(*sizes)
    layer.register_forward_pre_hook(lambda module, args: pad_odd(*args))
    return layer


def join_zeros(h):
    return torch.cat([h, h.new_zeros(h.shape[0], h.shape[1], h.shape[2] % 2)], 2)


@pytest.mark.parametrize(
    ("between", "reader", "width", "doubt"),
    [
        (lambda h: h, nn.Conv1d, 2, None),
        (lambda h: h.view(h.size(0), -1, h.size(2)), nn.Conv1d, 2, None),
        (lambda h: h, SameConv, 3, "a forward of its own"),
        (lambda h: h, hooked_conv, 3, "hooks"),
        (pad_odd, nn.Conv1d, 3, "branches on its input"),
        (lambda h: pad_odd(F.max_pool1d(h, 2)), nn.Conv1d, 3, "branches on its input"),
        (lambda h: F.pad(h, (0, 1)) if h.shape[-1] > 20 else h, nn.Conv1d, 3, "branches"),
        (lambda h: pad_odd(h, 2.0), nn.Conv1d, 5, None),  # No constant is another's multiple.
        (lambda h: pad_odd(h).cos(), nn.Conv1d, 5, None),
        (lambda h: F.pad(h, (0, h.shape[-1] % 2)), nn.Conv1d, 3, "pad in Block.forward"),
        (join_zeros, nn.Conv1d, 3, "combines them with a size"),
        (lambda h: h / h.shape[-1], nn.Conv1d, 3, "combines them with a size"),
        (lambda h: h + h.shape[-1], nn.Conv1d, 5, None),
    ],
)
def test_sizes_unlike_the_example(between, reader, width, doubt):
    layers = {"a": nn.Conv1d(2, 5, 1), "b": reader(5, 3, 2, 2)}
    model = scrambled(Block(lambda m, x: m.b(between(m.a(x).sigmoid())), **layers))
    zero(model.a.weight, rows=[0, 1, 2])
    others = (normal(2, 2, length) for length in (6, 7, 10, 21))
    small, report = shrunk(model, normal(1, 2, 8), *others)
    assert small.a.out_channels == width
    assert [doubt in line for line in report.assumed] == [True] * (doubt is not None)


class Masked(nn.Module):
    def __init__(self, fill):
        super().__init__()
        self.a, self.b, self.fill = nn.Linear(4, 5), nn.Linear(5, 4), fill

    def forward(self, x, mask=None, gate=None):
        h = self.a(x).sigmoid()
        if mask is not None and self.fill is not None:
            h = h.masked_fill(mask, self.fill)
        return x + self.b(h) if gate is None else x + gate * self.b(h)


@pytest.mark.parametrize(
    ("fill", "given", "width"), [(0.0, False, 3), (0.0, True, 3), (2.0, True, 5), (None, False, 2)]
)
def test_masks_unlike_the_example(fill, given, width):
    model = scrambled(Masked(fill))
    zero(model.a.weight, rows=[0, 1, 2])
    example = (normal(2, 4), torch.zeros(2, 1).bool() if given else None)
    small, report = shrunk(model, example, (normal(3, 4), torch.tensor([[True], [False], [True]])))
    assert (small.a.out_features, len(report.assumed)) == (width, width == 3)


def test_assumptions_are_told():
    model = scrambled(Masked(2.0))
    zero(model.a.weight, rows=[0, 1, 2])
    with pytest.warns(UserWarning, match="(?s)shrink assumed.*b: .*other optional arguments"):
        tdp.shrink(model, normal(2, 4))
    chain = nn.Sequential(model.a, nn.Sigmoid(), model.b)
    model.b.register_forward_pre_hook(lambda module, args: None)
    assert "assumed:\n  2: hooks" in str(tdp.shrink(chain, report=True)[1])
    layer = with_dead_heads(scrambled(encoder())).layers[0]
    (line,) = tdp.shrink(layer, normal(1, 2, 8), report=True)[1].assumed
    assert line.startswith("self_attn: every query attends")


@pytest.mark.parametrize("kind", ["gcn", "sage", "sage-max", "gin"])
def test_graph_networks(kind):
    from torch_geometric import nn as gnn
    from torch_geometric.data import Data

    build = {
        "gcn": gnn.GCNConv,
        "sage": gnn.SAGEConv,
        "sage-max": lambda *sizes: gnn.SAGEConv(*sizes, aggr="max"),
        "gin": lambda *sizes: gnn.GINConv(nn.Linear(*sizes)),
    }[kind]

    def wiring(m, graph):
        x, edges = graph.x, graph.edge_index
        return m.c(m.b(m.a(x, edges).sigmoid(), edges).tanh(), edges)

    model = scrambled(Block(wiring, a=build(3, 6), b=build(6, 5), c=build(5, 2)))
    for name, weight in model.named_parameters():
        if name.endswith("weight"):
            zero(weight, *{"a": ([0, 1, 2], []), "b": ([], []), "c": ([], [4])}[name[0]])
    # In a ring, every sum over neighbours looks like a constant. The other graph has a lone node.
    ring = Data(normal(3, 3), torch.tensor([[0, 1, 2], [1, 2, 0]]))
    small, _ = shrunk(model, ring, Data(normal(6, 3), torch.randint(5, (2, 9))))
    widths = [
        len(next(p for p in layer.parameters() if p.dim() == 2)) for layer in small.children()
    ]
    assert widths == [3 if kind == "gcn" else 4, 4, 2]
    if kind != "gin":
        assert (small.b.in_channels, small.b.out_channels) == tuple(widths[:2])


def test_a_cached_graph_layer_does_not_keep_the_example():
    from torch_geometric.nn.models import GCN

    model = scrambled(GCN(3, 4, 2, 2, cached=True))
    zero(model.convs[1].lin.weight, columns=[0])
    graphs = [(normal(n, 3), torch.randint(n, (2, 8))) for n in (4, 6)]
    assert shrunk(model, *graphs)[0].convs[0].out_channels == 3


def with_dead_heads(model):
    for layer in model.layers:
        zero(layer.self_attn.out_proj.weight, columns=[0, 1, 4])
        zero(layer.self_attn.in_proj_weight, rows=[22, 23])
        zero(layer.linear1.weight, rows=[0, 1])
        zero(layer.linear2.weight, columns=[5])
    return model


@pytest.mark.filterwarnings("ignore:.*nested tensors")
@pytest.mark.parametrize("options", [{}, {"norm_first": True, "bias": False, "activation": "gelu"}])
def test_torch_encoders(options):
    model = with_dead_heads(scrambled(encoder(**options)))
    padding = torch.arange(5) >= torch.tensor([[5], [2]])
    padded = {"src": normal(2, 5, 8), "src_key_padding_mask": padding}
    causal = {"src": normal(3, 4, 8), "mask": torch.ones(4, 4).triu(1).bool(), "is_causal": True}
    small, _ = shrunk(model, padded, padded, causal, normal(4, 8))
    for layer in small.layers:
        assert (layer.self_attn.num_heads, layer.linear1.out_features) == (2, 9)
    with torch.no_grad():  # Torch's fast path
        torch.testing.assert_close(small(**padded), model(**padded))
        torch.testing.assert_close(small(**causal), model(**causal))


def test_cross_attention_and_its_weights():
    attention = scrambled(nn.MultiheadAttention(6, 3, kdim=4, vdim=5))
    zero(attention.v_proj_weight, rows=[2, 3])
    inputs = (normal(3, 2, 6), normal(7, 2, 4), normal(7, 2, 5))
    assert "attention weights" in shrunk(attention, inputs, inputs)[1].left[""]

    model = Block(lambda m, *x: m.attention(*x)[0], attention=attention)
    small = shrunk(model, inputs, inputs)[0].attention
    mask = normal(2, 3, 3, 7)
    options = {"key_padding_mask": normal(2, 7), "average_attn_weights": False}
    output, weights = attention(*inputs, attn_mask=mask.flatten(0, 1), **options)
    actual = small(*inputs, attn_mask=mask[:, ::2].flatten(0, 1), **options)
    torch.testing.assert_close(actual, (output, weights[:, ::2]))


@pytest.mark.parametrize("spelled_out", [False, True])
def test_attention_of_ones_own(spelled_out):
    def wiring(m, x):
        q, k, v = m.qkv(x).view(*x.shape[:2], 3, m.n_head, -1).permute(2, 0, 3, 1, 4)
        mixed = ((q @ k.mT).softmax(-1) @ v).transpose(1, 2)
        return x + m.out(mixed.reshape(x.shape) if spelled_out else mixed.flatten(2))

    model = scrambled(Block(wiring, qkv=nn.Linear(6, 18), out=nn.Linear(6, 6), n_head=3))
    zero(model.qkv.weight, rows=[0, 1, 14, 15])  # A head without queries still averages.
    small, report = shrunk(model, normal(1, 1, 6), normal(2, 4, 6))
    assert small.n_head == (3 if spelled_out else 2)
    assert ("code depends on their number" in report.left["qkv"]) == spelled_out


def test_a_trained_residual_network():
    model, x = ResNet(), torch.randn(16, 2, 3, 3)
    layers = {"*.parts.0.0": tdp.prox.GroupLasso(0.3, "neurons"), nn.BatchNorm2d: tdp.prox.L1(0.1)}
    optimizer = tdp.DProx(tdp.param_groups(model, layers=layers), lr=0.05)
    for _ in range(40):
        optimizer.zero_grad()
        F.cross_entropy(model(x), x[:, 0, 0].argmax(1)).backward()
        optimizer.step()
    optimizer.finalize()
    report = shrunk(model.eval(), x[:1], x, tolerance=1e-4)[1]
    assert model(x).std(0).min() > 0.01
    assert report.after < 0.7 * report.before


def language_model(kind, **options):
    import transformers

    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 4, "vocab_size": 20}
    sizes |= {"n_inner" if kind == "gpt2" else "intermediate_size": 12}
    config = transformers.AutoConfig.for_model(kind, **sizes, **options)
    auto = transformers.AutoModel if kind == "bert" else transformers.AutoModelForCausalLM
    return scrambled(auto.from_config(config))


def texts(model):
    other = {"input_ids": torch.randint(20, (2, 6)), "attention_mask": torch.ones(2, 6).long()}
    other["attention_mask"][1, 4:] = 0
    small, report = shrunk(model, {"input_ids": torch.tensor([[1, 2, 3]])}, other, tolerance=1e-6)
    if model.can_generate():
        options = {"max_new_tokens": 3, "do_sample": False, "pad_token_id": 0}
        prompt = other["input_ids"][:1]
        assert torch.equal(small.generate(prompt, **options), model.generate(prompt, **options))
    return small, report


def test_gpt2():
    model = language_model("gpt2")
    block = model.transformer.h[0]
    zero(block.attn.c_proj.weight, rows=range(4))
    zero(block.attn.c_attn.weight, columns=range(40, 44))
    zero(block.mlp.c_fc.weight, columns=[0, 1])
    zero(block.mlp.c_proj.weight, rows=[5], columns=[3])
    small, report = texts(model)
    block = small.transformer.h[0]
    assert (block.attn.num_heads, block.attn.c_attn.nf, block.mlp.c_fc.nf) == (2, 24, 9)
    assert small.lm_head.weight is small.transformer.wte.weight
    assert list(report.left) == ["transformer.h.0.mlp.c_proj"]
    assert "LayerNorm" in report.left["transformer.h.0.mlp.c_proj"]


@pytest.mark.parametrize(
    ("groups", "dead", "kept"),
    [
        (4, [1], (3, 3)),
        (2, [2, 3], (2, 1)),
        (2, [0, 3], (2, 2)),
        (2, [1], (4, 2)),
        (2, [0, 1, 2, 3], (1, 1)),
        (1, [0], (3, 1)),
    ],
)
def test_llama(groups, dead, kept):
    kernel = "eager" if len(dead) > 1 else "sdpa"
    model = language_model("llama", num_key_value_heads=groups, attn_implementation=kernel)
    block = model.model.layers[0]
    zero(block.self_attn.o_proj.weight, columns=[4 * head + i for head in dead for i in range(4)])
    zero(block.mlp.gate_proj.weight, rows=[0])
    zero(block.mlp.up_proj.weight, rows=[1])
    zero(block.mlp.down_proj.weight, columns=[2])
    small, report = texts(model)
    attention, mlp = small.model.layers[0].self_attn, small.model.layers[0].mlp
    assert (attention.q_proj.out_features // 4, attention.k_proj.out_features // 4) == kept
    assert (mlp.down_proj.in_features, mlp.down_proj.bias) == (9, None)
    assert ("only whole heads" in str(report)) == (kept == (4, 2))


def test_bert():
    model = language_model("bert")
    block = model.encoder.layer[0]
    zero(block.attention.self.value.weight, rows=range(4, 9))
    zero(block.attention.output.dense.weight, columns=range(12, 16))
    zero(block.intermediate.dense.weight, rows=range(5))
    block = texts(model)[0].encoder.layer[0]
    assert (block.attention.self.num_attention_heads, block.output.dense.in_features) == (2, 7)


@pytest.mark.parametrize(
    ("between", "reason"),
    [
        (lambda m, h: m.norm(h), r"'norm' \(LayerNorm\) uses them all"),
        (lambda m, h: h.softmax(-1), "mixes them"),
        (lambda m, h: h * h.square().mean(-1, True).rsqrt(), "mixes them"),
        (lambda m, h: h / h.shape[-1], "outputs would change"),
        (lambda m, h: h.view(-1, 4), "code depends on their number"),
        (lambda m, h: h + m.tied(h), "shares its weight"),
    ],
)
def test_what_is_left_is_named_and_the_rest_shrinks(between, reason):
    def wiring(m, x):
        return m.b(between(m, m.a(x))) + m.d(m.c(x).tanh())

    layers = {name: nn.Linear(4, 4) for name in ("a", "b", "c", "d", "tied")}
    model = scrambled(Block(wiring, norm=nn.LayerNorm(4), **layers))
    model.tied.weight = model.b.weight if "shares" in reason else model.tied.weight
    zero(model.b.weight, columns=[0])
    zero(model.c.weight, rows=[0])
    with pytest.warns(UserWarning, match=f"b: 1 of 4 inputs are dead, but .*{reason}"):
        small = tdp.shrink(model, normal(2, 4))
    assert (small.a.out_features, small.c.out_features) == (4, 3)
    torch.testing.assert_close(small(x := normal(5, 4)), model(x))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_lower_precision(dtype):
    model = with_dead_heads(scrambled(encoder())).to(dtype)
    x, tolerance = normal(2, 3, 8).to(dtype), 20 * torch.finfo(dtype).eps
    assert shrunk(model, x[:1], x, tolerance=tolerance)[0].layers[1].linear2.in_features == 9


def test_without_the_extra_or_an_example(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch_pruning", None)
    monkeypatch.delitem(sys.modules, "torchdprox.shrink.graph", raising=False)
    with pytest.raises(ImportError, match=r"torchdprox\[shrink\]"):
        tdp.shrink(ResNet(), torch.randn(1, 2, 4, 4))
    layer = with_dead_heads(encoder()).layers[0]
    chain = nn.Sequential(nn.Linear(3, 4), nn.ReLU(), nn.Linear(4, 8), layer)
    zero(chain[0].weight, rows=[0])
    for example, advice in ((None, "an example"), (torch.randn(2, 5, 3), "pip install")):
        with pytest.warns(UserWarning, match=f"3.linear1: .*{advice}"):
            assert tdp.shrink(chain, example)[0].out_features == 3


@pytest.mark.slow
def test_a_fresh_process_loads_the_file(tmp_path):
    model, x = with_dead_heads(scrambled(encoder())), normal(2, 3, 8)
    tdp.save_shrunk(tdp.shrink(model, x, report=True)[0], tmp_path / "small.pt")
    torch.save((x, model(x).detach()), tmp_path / "expected.pt")
    script = """
import sys, torch, torchdprox as tdp
from tests.models.networks import encoder
sys.modules["torch_pruning"] = None
small = tdp.load_shrunk(encoder().double(), sys.argv[1] + "/small.pt")
x, expected = torch.load(sys.argv[1] + "/expected.pt")
assert small.layers[0].self_attn.num_heads == 2
torch.testing.assert_close(small(x), expected)
"""
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True, cwd=root, timeout=120)
    with pytest.raises(ValueError, match="not a shrunk ResNet"):
        tdp.load_shrunk(ResNet(), tmp_path / "small.pt")
    with pytest.raises(ValueError, match="not written by save_shrunk"):
        tdp.load_shrunk(model, tmp_path / "expected.pt")


def test_a_chain_with_a_spelled_out_width_is_loaded():
    layers = {"conv": nn.Conv1d(1, 4, 1), "fc": nn.Linear(8, 2)}

    class Chain(Block):
        def forward(self, x):
            return self.fc(self.conv(x).view(-1, 8))

    model = scrambled(Chain(None, **layers))
    zero(model.conv.weight, rows=[0])
    assert shrunk(model, normal(1, 1, 2), normal(3, 1, 2))[0].fc.in_features == 6
