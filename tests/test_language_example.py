"""The language example, its model and its texts."""

import os
import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch
import torch.distributed as dist

from examples.character_model import CONTEXT, Attention, Corpus, stand_in_texts
from tests.ranks import run_ranks

EXAMPLES = Path(__file__).parents[1] / "examples"


def run_example(*arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(EXAMPLES)
        patch.setattr(sys, "argv", ["language_model.py", *map(str, arguments)])
        patch.setattr("character_model.Corpus.__init__.__defaults__", (16,))  # Quick validation.
        names = runpy.run_path(str(EXAMPLES / "language_model.py"), run_name="__main__")
    plt.close("all")
    return [(history["bytes"], history["loss"]) for history in names["histories"].values()]


def run_as_rank(rank, world_size, arguments):
    os.environ.update(LOCAL_RANK=str(rank), LOCAL_WORLD_SIZE=str(world_size))
    dist.init_process_group = lambda backend: None  # The group is there already.
    return run_example(*arguments)


@pytest.mark.slow
def test_real_ranks_follow_the_simulator_on_files_in_any_encoding(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    files = [tmp_path / "greek.txt", tmp_path / "german.txt"]
    files[0].write_text("ο καλός λόγος\r\n" * 40, "utf-16")
    files[1].write_text("schöne Grüße\n" * 40, "utf-8-sig")
    plot = tmp_path / "new" / "plot.png"
    arguments = [*files, "--steps", 6, "--every", 2, "--lr", 0.003, "--output", plot]
    real, _ = run_ranks(run_as_rank, 2, arguments)
    assert plt.imread(plot).std() > 0
    simulated = run_example(*arguments, "--workers", 2)
    for (sent, losses), (real_sent, real_losses) in zip(simulated, real, strict=True):
        assert sent == real_sent
        assert losses == pytest.approx(real_losses, abs=0.01)
        assert losses[-1] < losses[0] - 0.2


def test_bad_input_is_named(tmp_path, capsys):
    (tmp_path / "short.txt").write_text("too short")
    for arguments, message in [
        ([tmp_path / "short.txt"], "Text 1 has 9 characters"),
        ([tmp_path / "missing.txt"], "Cannot read .*missing.txt"),
        (["--every", 0], "--every must be positive"),
    ]:
        with pytest.raises(SystemExit):
            run_example(*arguments)
        assert re.search(message, capsys.readouterr().err)


def test_the_stand_in_has_four_long_texts():
    assert [len(text) > 20_000 for text in set(stand_in_texts())] == [True] * 4


@pytest.mark.parametrize("workers", [1, 2, 3, 6])
def test_texts_count_equally_and_no_worker_sees_what_is_held_out(workers):
    # No character comes twice, so a token is its own place.
    bounds = torch.tensor([0, 250, 1250, 1750])
    corpus = Corpus(["".join(map(chr, range(*bounds[i : i + 2]))) for i in range(3)])
    inputs, targets = corpus.draw(workers, 3000)
    assert inputs.shape == (workers, 3000, CONTEXT)
    assert torch.equal(targets, inputs + 1)
    assert not torch.isin(targets, corpus.held_out[0]).any()
    assert (inputs[:-1, :, 0].amax(1) <= inputs[1:, :, 0].amin(1)).all()
    for first, last in (corpus.held_out, (inputs, targets)):
        text = torch.bucketize(first[..., 0].flatten().contiguous(), bounds[1:], right=True)
        assert (last[..., -1].flatten() < bounds[text + 1]).all()
        assert (text.bincount() / len(text)).tolist() == pytest.approx([1 / 3] * 3, abs=0.03)


def test_attention_equals_torchs():
    attention, x = Attention(12, 3), torch.randn(2, 5, 12)
    layers = attention.query, attention.key, attention.value
    heads = (layer(x).unflatten(2, (3, 4)).transpose(1, 2) for layer in layers)
    mixed = torch.nn.functional.scaled_dot_product_attention(*heads, is_causal=True)
    torch.testing.assert_close(attention(x), attention.out(mixed.transpose(1, 2).flatten(2)))
