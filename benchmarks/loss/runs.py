"""Trains the character transformer with one method, tunes a method, and remembers the results."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap
from torch.fx.experimental.proxy_tensor import make_fx
from tqdm import trange

from benchmarks.harness.search import Cache, Setting, descend, digest
from benchmarks.loss.methods import Method, Streaming
from examples.character_model import (
    BATCH,
    CONTEXT,
    Corpus,
    Transformer,
    next_character_loss,
    warm_up_and_decay,
)

TUNING_SEED = 1000


class Curve(NamedTuple):
    """The bytes that each worker has sent, and the validation loss of the workers' average."""

    sent: list[float]
    losses: list[float]


def gradients(model: nn.Module, weights: Tensor, inputs: Tensor, targets: Tensor) -> Tensor:
    """Each worker's gradient, for a row of `weights` each."""
    shapes = {name: param.shape for name, param in model.named_parameters()}

    def loss(row: Tensor, inputs: Tensor, targets: Tensor) -> Tensor:
        parts = row.split([shape.numel() for shape in shapes.values()])
        params = {name: part.view(shapes[name]) for name, part in zip(shapes, parts, strict=True)}
        return next_character_loss(functional_call(model, params, inputs), targets)

    return vmap(grad(loss))(weights, inputs, targets)


@functools.cache
def compiled_gradients(characters: int, workers: int) -> Callable[..., Tensor]:
    """`gradients`, about twice as fast after half a minute of compiling."""
    model = Transformer(characters)
    weights = nn.utils.parameters_to_vector(model.parameters()).detach().repeat(workers, 1)
    tokens = [torch.zeros(workers, BATCH, CONTEXT, dtype=torch.long) for _ in range(2)]
    traced = make_fx(lambda w, x, y: gradients(model, w, x, y))(weights, *tokens)
    return torch.compile(traced, dynamic=False)


@torch.no_grad()
def train(
    corpus: Corpus, method: type[Method], setting: Setting, workers: int, steps: int, seed: int
) -> Curve:
    """The seed decides the first weights and the batches, whatever the method."""
    gradient_of = compiled_gradients(len(corpus.characters), workers)
    torch.manual_seed(seed)
    model = Transformer(len(corpus.characters))
    weights = nn.Parameter(nn.utils.parameters_to_vector(model.parameters()).repeat(workers, 1))
    extra = {"model": model} if method is Streaming else {}
    run, curve = method(weights, **extra, **setting), Curve([], [])
    scheduler = torch.optim.lr_scheduler.LambdaLR(run.optimizer, warm_up_and_decay(steps))
    checks = {steps} if seed else {steps * eighth // 8 for eighth in range(1, 9)}  # For the plot.
    for step in trange(
        1, steps + 1, desc=f"{method.__name__} {setting}", leave=False, disable=None
    ):
        batch = (part.contiguous() for part in corpus.draw(workers))
        weights.grad = gradient_of(weights.detach(), *batch)
        run.step()
        scheduler.step()
        if step in checks:
            nn.utils.vector_to_parameters(run.delivered(), model.parameters())
            curve.sent.append(run.sent)
            curve.losses.append(corpus.validation_loss(model))
    return curve


class Runs:
    """Runs on one set of texts. With a `cache` folder, none is computed twice."""

    def __init__(self, texts: Sequence[str], steps: int, cache: Path | None = None) -> None:
        self.corpus, self.steps = Corpus(texts), steps
        self._texts, self._cache = digest(texts), Cache(cache)

    def curve(self, method: type[Method], setting: Setting, workers: int, seed: int) -> Curve:
        task = workers, self.steps, seed
        run = functools.partial(train, self.corpus, method, setting, *task)
        return Curve(*self._cache.get(method.__name__, [self._texts, setting, task], run))

    def tune(
        self, method: type[Method], start: Setting, axes: Mapping[str, Sequence], workers: int
    ) -> Setting:
        def loss(setting: Setting) -> float:
            value = self.curve(method, setting, workers, TUNING_SEED).losses[-1]
            return value if math.isfinite(value) else math.inf

        return descend(loss, start, axes)
