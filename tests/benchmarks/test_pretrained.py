"""The fine-tuning benchmark, on a tiny model with random weights."""

from unittest import mock

import pytest
import torch
import transformers

from benchmarks.pretrained import runs, tasks


@pytest.fixture
def task():
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=40, num_hidden_layers=1, **sizes)
    config._attn_implementation = "eager"
    body, labels = transformers.BertModel(config, add_pooling_layer=False), torch.arange(96) % 4
    tokens = torch.randint(1, 10, (96, 5)) + 10 * labels[:, None]
    tokens[:, -1] = 0
    build = lambda: tasks.Classifier(body, 4)  # noqa: E731
    return tasks.Task(build, tokens, labels, labels, (tokens, labels), batch=4, steps=32)


@pytest.mark.parametrize(
    ("method", "case", "options"),
    [
        ("Streaming", runs.Case(lora=True), {"compression": "int2"}),
        ("Streaming", runs.Case(zeros=0.5), {"compression": "int4", "every": 4}),
        ("DDP", runs.Case(zeros=0.5), {}),
        ("DiLoCo", runs.Case(), {"outer_lr": 1, "momentum": 0.3}),
    ],
)
def test_each_method_learns(task, method, case, options):
    assert (
        runs.train(task, case, method, {"lr": 0.02, **options}, seed=0).accuracy > 70
    )  # Chance is 25.


def test_averaging_after_every_step_of_sgd_is_ddp(task):
    def run(method):
        return runs.train(task, runs.Case(unlike=True), method, {"lr": 0.1}, seed=0).loss

    with mock.patch.object(runs, "EVERY", 1), mock.patch("torch.optim.AdamW", torch.optim.SGD):
        assert run("Federated averaging") == pytest.approx(run("DDP"), rel=1e-3)
