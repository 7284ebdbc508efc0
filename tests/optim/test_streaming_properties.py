"""What `Streaming` holds by construction, over codecs, options and Hugging Face architectures.

1. What no gradient touches moves only as the inner optimizer alone would move it.
2. No codec changes a message's gain, and zero stays zero.
3. Where the inner optimizer is stable, so is the outer step.
"""

import random
from functools import partial

import pytest
import torch
import transformers
from torch import optim

import torchdprox as tdp
from torchdprox._device import Scratch
from torchdprox._kernels import Fusion
from torchdprox.gossip.compression import Int2, Int4, Int8
from torchdprox.gossip.reduction import Reduction

INNER = [
    partial(optim.SGD, lr=0.05),
    partial(optim.SGD, lr=0.02, momentum=0.9, weight_decay=0.01),
    partial(optim.SGD, lr=0.02, momentum=0.8, nesterov=True, weight_decay=0.05),
    partial(optim.Adam, lr=0.01),
    partial(optim.AdamW, lr=0.01, weight_decay=0.1),
    partial(optim.AdamW, lr=1e-4, fused=True),
    partial(optim.RMSprop, lr=0.01),
]


def some_options(seed):
    draw = random.Random(seed).choice
    every, size = draw([1, 3, 8, 8]), draw([1, 2, 3, 5])
    network = tdp.SimulatedAllReduce(size, compression=draw([None, "int8", "int4", "int2", "int2"]))
    options = {"every": every, "delay": min(every - 1, draw([0, 1, 1, 2]))}
    choices = {"flatten": [None, False], "flatten_block": [None, 4], "clip": [2, None]}
    return network, options | {name: draw(values) for name, values in choices.items()}


@pytest.mark.slow(sample=2)
@pytest.mark.parametrize("seed", range(21))
def test_untouched_weights_move_as_under_the_inner_optimizer_alone(seed):
    (network, options), make_inner = some_options(seed), INNER[seed % len(INNER)]
    torch.manual_seed(seed)
    alone = [torch.randn(shape) for shape in [(20, 70), (3, 6, 9), (50,), (9, 40)][seed % 2 :]]
    touched = [
        (torch.rand(len(x)) < 0.7).view(-1, *[1] * (x.ndim - 1)) & (torch.rand_like(x) < 0.7)
        for x in alone
    ]
    params = [x.expand(network.size, *x.shape).clone().requires_grad_() for x in alone]
    optimizers = tdp.Streaming(make_inner(params), network, **options), make_inner(alone)
    schedulers = [optim.lr_scheduler.CosineAnnealingLR(optimizer, 50) for optimizer in optimizers]
    for _ in range(43):
        for param, x, mask in zip(params, alone, touched, strict=True):
            param.grad, x.grad = (param.detach() - torch.randn_like(param)) * mask, 0 * x
        for each in (*optimizers, *schedulers):
            each.step()
    optimizers[0].finalize()
    rounding = 5e-6 if optimizers[1].defaults["weight_decay"] else 0
    for param, x, mask in zip(params, alone, touched, strict=True):
        torch.testing.assert_close(param[-1].detach()[~mask], x[~mask], rtol=rounding, atol=0)
        assert (param[-1] != x)[mask].float().mean() > 0.9


def assert_gain_is_kept(x, quantised, width):
    """The scale of int2 is rounded to eight bits."""
    for block, result in zip(
        x.double().split(width, -1), quantised.double().split(width, -1), strict=True
    ):
        torch.testing.assert_close(
            (block * result).sum(-1), block.square().sum(-1), rtol=2**-8, atol=1e-72
        )
    assert not quantised[x == 0].any()


@pytest.mark.parametrize("compile", [None, False])
@pytest.mark.parametrize("columns", [1, 7, 24, 256, 1000])
@pytest.mark.parametrize("kind", [Int2, Int2.reply, Int4, Int8])
def test_no_codec_changes_the_gain_of_a_block(kind, columns, compile):
    normal = torch.randn(columns)
    lone, heavy = torch.eye(1, columns)[0], normal / torch.randn(columns)
    spiked = normal.sign() * (0.06 + lone)
    sparse = normal * (torch.rand(columns) < 0.1)
    rows = [
        normal,
        lone,
        heavy,
        spiked,
        sparse,
        0 * normal,
        1e-25 * normal,
        1e14 * normal,
        1e-42 * normal,
    ]
    x = torch.stack(rows)
    codec = kind(x, Scratch(), Fusion(compile).of(x))
    codec.encode_unbiased(x, codes := codec.new_codes())
    quantised = codec.decode(codes, None, torch.empty_like(x))
    assert_gain_is_kept(x, quantised, codec.format.width)
    assert len(quantised[0, : codec.format.width].unique()) <= kind.level_count


@pytest.mark.slow(sample=8)
@pytest.mark.parametrize("seed", range(16))
def test_it_converges_wherever_the_inner_optimizer_does(seed):
    """Curvatures reach up to the inner optimizer's limit, and the workers' optima differ."""
    (network, options), momentum = some_options(seed), [0, 0, 0.5, 0.9][seed % 4]
    torch.manual_seed(seed)
    rotation, _ = torch.linalg.qr(torch.randn(30, 30).double())
    # Near its limit, heavy momentum bears neither rounding nor the loss of the steps in flight.
    is_exact = not (options["delay"] or network.compression)
    limit = 2 * (1 + momentum) if is_exact or not momentum else 0.5
    hessian = rotation * torch.linspace(0.02, 0.95 * limit, 30).double() @ rotation.T
    optima = torch.randn(network.size, 30).double()
    params = [
        optima.new_zeros(network.size, *shape).requires_grad_() for shape in [(4, 6), (5,), ()]
    ]
    optimizer = tdp.Streaming(optim.SGD(params, 1, momentum), network, **options)

    def weights():
        return torch.cat([param.reshape(network.size, -1) for param in params], dim=1)

    errors = []
    for _ in range(400):
        optimizer.zero_grad()
        ((weights() - optima) @ hessian * (weights() - optima)).sum().div(2).backward()
        optimizer.step()
        errors.append((weights().mean(0) - optima.mean(0)).norm().item())
    assert max(errors[-40:]) < 0.2 * optima.mean(0).norm()


_SIZES = {
    "hidden_size": 16,
    "intermediate_size": 24,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
}
_TEXT = _SIZES | {"vocab_size": 64, "max_position_embeddings": 32}
_DECODER = _TEXT | {"num_key_value_heads": 1, "head_dim": 8}
ARCHITECTURES = {
    "mixtral": ("CausalLM", _DECODER | {"num_local_experts": 16, "num_experts_per_tok": 1}),
    "llama": ("CausalLM", _DECODER),
    "llama with LoRA": ("CausalLM", _DECODER),
    "gpt2": ("CausalLM", _TEXT | {"bos_token_id": 0, "eos_token_id": 0}),
    "bert": ("SequenceClassification", _TEXT),
    "t5": (
        "Seq2SeqLM",
        {
            "vocab_size": 64,
            "d_model": 16,
            "d_kv": 8,
            "d_ff": 24,
            "num_layers": 1,
            "num_heads": 2,
            "decoder_start_token_id": 0,
        },
    ),
    "vit": ("ImageClassification", _SIZES | {"image_size": 8, "patch_size": 4}),
    "convnext": ("ImageClassification", {"hidden_sizes": [8], "depths": [1], "num_stages": 1}),
}


def architecture(name):
    """Return a small model with random weights, and a batch for each of two workers."""
    task, sizes = ARCHITECTURES[name]
    config = transformers.AutoConfig.for_model(name.split()[0], **sizes)
    model = getattr(transformers, f"AutoModelFor{task}").from_config(config).eval()
    if "LoRA" in name:
        import peft

        model = peft.get_peft_model(
            model, peft.LoraConfig(r=2, target_modules=["q_proj", "up_proj", "embed_tokens"])
        )
    tokens, labels = torch.randint(1, 6, (2, 2, 4)), torch.tensor([[0, 1], [1, 0]])
    if task == "ImageClassification":  # The last channel is blank.
        images = torch.randn(2, 2, 3, 8, 8) * torch.tensor([1, 1, 0]).view(3, 1, 1)
        return model, {"pixel_values": images, "labels": labels}
    return model, {"input_ids": tokens, "labels": tokens if "LM" in task else labels}


@pytest.mark.slow(sample=4)
@pytest.mark.parametrize("name", ARCHITECTURES)
def test_the_properties_hold_on_hugging_face_models(name, monkeypatch):
    def checked_encode(reduction, pieces, kind, encode=Reduction._encode, **_):
        before, codes = pieces.clone(), encode(reduction, pieces, kind)
        width = kind(pieces.flatten(0, 1), Scratch()).format.width
        assert_gain_is_kept(before, reduction._decode(codes, kind, before.clone()), width)
        return codes

    monkeypatch.setattr(Reduction, "_encode", checked_encode)
    model, batch = architecture(name)
    workers, losses = tdp.Replicas(model, 2, vectorize=False), []
    network = tdp.SimulatedAllReduce(2, compression="int2")
    optimizer = tdp.Streaming(optim.AdamW(workers.parameters(), 0.01, weight_decay=0.1), network)
    optimizer.attach(workers)
    pairs = [
        (p, x)
        for p, x in zip(workers.parameters(), model.parameters(), strict=True)
        if p.requires_grad
    ]
    touched = [torch.zeros_like(x, dtype=torch.bool) for _, x in pairs]
    for _ in range(40):
        optimizer.zero_grad()
        (loss := workers(**batch).loss.sum()).backward()
        for mask, (param, _) in zip(touched, pairs, strict=True):
            mask |= (param.grad != 0).any(0)
        optimizer.step()
        losses.append(loss.item())
    optimizer.finalize()
    assert workers(**batch).loss.sum() < losses[0]
    assert max(losses[8:]) < 1.5 * losses[0]
    assert name == "t5" or not all(mask.all() for mask in touched)  # Its one table is tied.
    for mask, (param, x) in zip(touched, pairs, strict=True):
        torch.testing.assert_close(param[0][~mask], x[~mask] * 0.999**40, rtol=5e-6, atol=0)
