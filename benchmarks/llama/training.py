"""What the ranks do: train a Llama with one method, or time a stretch of that."""

import ctypes
import gc
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import nn
from transformers import LlamaConfig, LlamaForCausalLM

from benchmarks.harness.links import bytes_sent
from benchmarks.harness.ranks import RANKS, peak_bytes
from benchmarks.harness.search import Setting
from benchmarks.llama.methods import METHODS, Parts
from examples.character_model import CONTEXT, Corpus, next_character_loss, warm_up_and_decay

BATCH = 6  # Sequences for each rank.


class Size(NamedTuple):
    width: int
    layers: int


TINY, FULL = Size(64, 2), Size(256, 4)


class Cost(NamedTuple):
    seconds: float
    sent: float  # Bytes on the busiest rank's wire.
    peak: float  # In float32 model sizes.


def llama(corpus: Corpus, size: Size) -> nn.Module:
    config = LlamaConfig(
        vocab_size=len(corpus.characters),
        hidden_size=size.width,
        intermediate_size=size.width * 11 // 4,
        num_hidden_layers=size.layers,
        num_attention_heads=4,
        max_position_embeddings=CONTEXT,
        use_cache=False,
    )
    return LlamaForCausalLM(config)


def warm_up_of(steps: int) -> int:
    """The hooks that begin as DDP do so while the rate warms up."""
    return steps // 20


@contextmanager
def training(
    corpus: Corpus, model: nn.Module, name: str, setting: Setting, steps: int, warm_up: int | None
) -> Iterator[tuple[Callable[[], None], Parts]]:
    """Yield a function that takes a step. The global seed decides the batches."""
    own = slice(None) if warm_up is None else slice(dist.get_rank(), dist.get_rank() + 1)
    with METHODS[name].build(model, warm_up, **setting) as parts:
        schedule = warm_up_and_decay(steps)
        schedulers = [torch.optim.lr_scheduler.LambdaLR(o, schedule) for o in parts.optimizers]
        batches = iter([corpus.draw(RANKS, BATCH) for _ in range(steps)])

        def step() -> None:
            inputs, targets = (part[own].flatten(0, 1) for part in next(batches))
            model.zero_grad()
            next_character_loss(parts.forward(inputs).logits, targets).backward()
            for optimizer, scheduler in zip(parts.optimizers, schedulers, strict=True):
                optimizer.step()
                scheduler.step()

        yield step, parts


def final_loss(
    corpus: Corpus, size: Size, name: str, setting: Setting, steps: int, seed: int
) -> float:
    """All ranks call this, and get the same."""
    loss, pooled = torch.zeros(()), METHODS[name].pooled
    if not (pooled and dist.get_rank()):
        torch.manual_seed(seed)
        model, warm_up = llama(corpus, size), None if pooled else warm_up_of(steps)
        with training(corpus, model, name, setting, steps, warm_up) as (step, parts):
            for _ in range(steps):
                step()
            parts.finish()
        if dist.get_rank() == 0:
            model.register_forward_hook(lambda module, inputs, output: output.logits)
            loss.fill_(corpus.validation_loss(model))
    dist.broadcast(loss, 0)
    return float(loss.nan_to_num(torch.inf))


def step_cost(corpus: Corpus, name: str, setting: Setting, steps: int) -> Cost:
    """Time `steps`, which must be whole periods. The slowest rank counts."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    floor, lead_in = peak_bytes(), min(steps, 4)  # Past the two steps with which some begin as DDP.
    torch.manual_seed(0)
    model = llama(corpus, FULL)
    with training(corpus, model, name, setting, lead_in + steps, 2) as (step, parts):
        for _ in range(lead_in):
            step()
        start, before = time.perf_counter(), bytes_sent()
        for _ in range(steps):
            step()
        seconds, sent = time.perf_counter() - start, bytes_sent() - before
        peak = (peak_bytes() - floor) / sum(param.nbytes for param in model.parameters())
        parts.finish()
    cost = torch.tensor([seconds / steps, sent / steps, peak], dtype=torch.float64)
    dist.all_reduce(cost, dist.ReduceOp.MAX)
    return Cost(*cost.tolist())
