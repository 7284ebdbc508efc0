"""Shrunk and sparse models, in other tools and without torchdprox."""

import io
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.sparse import _semi_structured_conversions as semi_structured

import torchdprox as tdp
from tests.models.networks import Block, Residual, conv_norm, encoder, scrambled, zero
from torchdprox.prox import Sparsity

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*nested tensors")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def language_model(kind, **options):
    import transformers

    sizes = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 4, "vocab_size": 32}
    sizes |= {"bos_token_id": 0, "eos_token_id": 0, "tie_word_embeddings": True}
    if kind != "gpt2":
        sizes |= {"intermediate_size": 24, "num_key_value_heads": 2}
    config = transformers.AutoConfig.for_model(kind, **sizes | options)
    return scrambled(transformers.AutoModelForCausalLM.from_config(config)).float()


def trained(model, layers):
    optimizer = tdp.Decentralized(torch.optim.AdamW(tdp.param_groups(model, layers=layers)))
    for ids in torch.randint(32, (4, 2, 5)):
        optimizer.zero_grad()
        model(ids, labels=ids).loss.backward()
        optimizer.step()
    optimizer.finalize()
    return model.eval()


def inputs(fraction, size=1):
    return Sparsity(fraction, 4, dim="inputs", size=size, uniform=True)


TEXT = {"input_ids": torch.tensor([[1, 2, 3]])}
OPEN_ALONE = """
import pathlib, sys
sys.modules["torchdprox"] = None  # Any import of it now fails.
import torch, transformers
for folder in pathlib.Path(sys.argv[1]).iterdir():
    auto = transformers.AutoModelForCausalLM
    model, info = auto.from_pretrained(folder, output_loading_info=True)
    assert not any(info.values()), info
    ids, logits, continued, size = torch.load(folder / "expected.pt")
    assert model.num_parameters() == size
    torch.testing.assert_close(model(ids).logits, logits)
    assert torch.equal(model.generate(ids, max_new_tokens=3, do_sample=False), continued)
    print(folder.name)
"""


@pytest.mark.filterwarnings("error:shrink", "error:from_pretrained")
@pytest.mark.slow
def test_plain_from_pretrained_opens_uniform_models(tmp_path):
    gated = {"*.down_proj": inputs(0.5), "*.o_proj": inputs(0.5, size=8)}
    halved = {"intermediate_size": 12, "num_attention_heads": 2, "num_key_value_heads": 1}
    by_group = {"*.o_proj": Sparsity(0.5, 4, size=4, within=2)}
    cases = {
        "llama": ({}, gated, halved),
        "qwen2": ({}, gated | by_group, halved | {"num_key_value_heads": 2}),
        "qwen3": ({"head_dim": 4}, gated, halved),
        "gpt2": ({}, {"*.mlp.c_proj": inputs(0.75)}, {"n_inner": 16}),
    }
    for kind, (options, layers, sizes) in cases.items():
        model = trained(language_model(kind, **options), layers)
        config, small = model.config.to_dict(), tdp.shrink(model, TEXT)
        assert model.config.to_dict() == config
        assert sizes.items() <= small.config.to_dict().items()
        tdp.save_shrunk(small, file := io.BytesIO())
        assert tdp.load_shrunk(model, io.BytesIO(file.getvalue())).config == small.config
        small.save_pretrained(tmp_path / kind)
        ids = torch.randint(1, 32, (2, 7))
        continued = model.generate(ids, max_new_tokens=3, do_sample=False)
        expected = ids, model(ids).logits.detach(), continued, small.num_parameters()
        torch.save(expected, tmp_path / kind / "expected.pt")
    command = [sys.executable, "-c", OPEN_ALONE, tmp_path]
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=180)
    assert sorted(result.stdout.split()) == sorted(cases), result.stderr


@pytest.mark.parametrize(
    ("kind", "layer", "dead", "problem"),
    [
        ("llama", "model.layers.{}.mlp.down_proj", (1, 2), r"in intermediate_size: \[22, 23\]"),
        ("llama", "model.layers.{}.mlp.down_proj", (0, 2), r"layers.0.mlp.gate_proj.weight has"),
        ("llama", "model.layers.{}.self_attn.o_proj", (4, 4), "not a multiple"),
        ("gpt2", "transformer.h.{}.attn.c_proj", (8, 8), "c_attn.weight has shape"),
    ],
)
def test_sizes_that_no_config_holds_are_named(kind, layer, dead, problem):
    model = language_model(kind, **({"num_key_value_heads": 4} if kind == "llama" else {}))
    for block, count in enumerate(dead):
        weight = model.get_submodule(layer.format(block)).weight
        zero(weight if kind == "gpt2" else weight.T, rows=range(count))
    with pytest.warns(UserWarning, match=f"from_pretrained will not open.*{problem}"):
        small = tdp.shrink(model, TEXT)
    assert small.config.to_dict() == model.config.to_dict()


def narrow_encoder(**options):
    model = scrambled(encoder(**options)).float()
    for layer in model.layers:
        zero(layer.self_attn.out_proj.weight, columns=[0, 1])
        zero(layer.linear1.weight, rows=[0, 1])
    small = tdp.shrink(model, torch.randn(1, 2, 8))
    assert small.layers[0].self_attn.num_heads == 3
    return model, small


def padding(batch, length):
    return torch.arange(length) >= torch.linspace(length, 1, batch)[:, None]


@pytest.mark.parametrize("options", [{}, {"norm_first": True, "bias": False}])
def test_encoders_that_lost_heads_can_be_scripted(options):
    model, small = narrow_encoder(**options)
    if options:  # Torch's own layer cannot be scripted without biases, but its attention can.
        model, small = (m.layers[0].self_attn for m in (model, small))
    torch.jit.save(torch.jit.script(small), file := io.BytesIO())
    scripted = torch.jit.load(io.BytesIO(file.getvalue()))
    x, causal = torch.randn(3, 5, 8), torch.ones(5, 5).triu(1).bool()
    if options:
        torch.testing.assert_close(scripted(x, x, x)[0], model(x, x, x)[0])
        return
    for masks in ((), (None, padding(3, 5)), (causal, None, True), (causal, padding(3, 5))):
        for gradients in (True, False):
            with torch.set_grad_enabled(gradients):
                torch.testing.assert_close(scripted(x, *masks), model(x, *masks))


def test_cross_attention_that_lost_heads_can_be_scripted():
    attention = scrambled(nn.MultiheadAttention(6, 3, kdim=4, vdim=5)).float()
    zero(attention.out_proj.weight, columns=[2, 3])
    x = (torch.randn(3, 2, 6), torch.randn(7, 2, 4), torch.randn(7, 2, 5))
    small = tdp.shrink(Block(lambda m, *x: m.attention(*x)[0], attention=attention), x).attention
    output, weights = attention(*x, average_attn_weights=False)
    actual = torch.jit.script(small)(*x, average_attn_weights=False)
    torch.testing.assert_close(actual, (output, weights[:, ::2]))


def test_attention_that_lost_heads_is_exported_with_free_sizes():
    layer, small = (model.layers[0] for model in narrow_encoder())
    example, other = ((torch.randn(n, k, 8), None, padding(n, k)) for n, k in ((2, 5), (3, 9)))
    free = dict.fromkeys((0, 1), torch.export.Dim.DYNAMIC)
    program = torch.export.export(small, example, dynamic_shapes=(free, None, free))
    torch.testing.assert_close(program.module()(*other), layer(*other))


class Several(nn.ModuleList):
    """Three kinds of model side by side, since each export takes seconds to start."""

    def forward(self, images, sequences, mask, ids):
        residual, layer, llama = self
        encoded = layer(sequences, src_key_padding_mask=mask)
        return residual(images), encoded, llama(ids, use_cache=False).logits


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.slow
def test_export_and_onnx_runtime():
    import onnxruntime

    def draw(n, length):
        tokens = torch.randint(32, (n, length))
        return torch.randn(n, 2, length, 6), torch.randn(n, length, 8), padding(n, length), tokens

    residual = scrambled(Residual(conv_norm(2, 6, 3), conv_norm(6, 2, 3))).float()
    zero(residual.parts[0][0].weight, rows=[0, 1, 2])
    layer, small_layer = (model.layers[0] for model in narrow_encoder())
    llama = language_model("llama", num_hidden_layers=1)
    trained(llama, {"*.down_proj": inputs(0.5), "*.o_proj": inputs(0.5, size=8)})
    other = draw(3, 9)
    small = Several([tdp.shrink(residual, draw(1, 4)[0]), small_layer, tdp.shrink(llama, TEXT)])
    assert small[0].parts[0][0].out_channels < 6
    assert small[2].config.num_attention_heads == 2
    expected = Several([residual, layer, llama])(*other)

    program = torch.export.export(small.eval(), draw(3, 9))
    torch.testing.assert_close(program.module()(*other), expected)

    onnx = torch.onnx.export(program, optimize=False, verbose=False).model_proto
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(
        onnx.SerializeToString(), options, providers=["CPUExecutionProvider"]
    )
    feed = {slot.name: x.numpy() for slot, x in zip(session.get_inputs(), other, strict=True)}
    torch.testing.assert_close(tuple(map(torch.from_numpy, session.run(None, feed))), expected)


@pytest.mark.parametrize("kind", ["llama", "gpt2"])
def test_two_of_four_survives_the_semi_structured_format(kind):
    """Torch's kernels need a GPU, but its packing and unpacking run anywhere."""
    sizes = {"hidden_size": 64, "num_hidden_layers": 1}
    model = language_model(kind, **sizes, **({"intermediate_size": 64} if kind == "llama" else {}))

    def survives(layer):
        weight = layer.weight if isinstance(layer, nn.Linear) else layer.weight.T
        weight = weight.detach().half().contiguous()
        packed, positions = semi_structured.sparse_semi_structured_from_dense_cutlass(weight)
        assert 2 * packed.numel() == weight.numel()
        unpacked = semi_structured.sparse_semi_structured_to_dense_cutlass(packed, positions)
        return torch.equal(unpacked, weight)

    layers = [m for m in model.modules() if isinstance(m, nn.Linear) or hasattr(m, "nf")]
    assert model.lm_head in layers
    assert not any(map(survives, layers))
    trained(model, {"*": Sparsity(0.5, 4, within=4)})
    assert all(map(survives, layers))
