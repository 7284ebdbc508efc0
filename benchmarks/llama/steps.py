"""How many steps each method needs for DDP's final loss. This runs on the ranks, on loopback.

1. Each variant of each method is tuned on a tiny Llama, with a seed of its own.
2. DDP's rate is tuned again on the full model. All other rates change by the same factor.
3. A method's schedule is made longer or shorter, until two runs lie on either side of DDP's loss.
"""

import math
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch.distributed as dist

from benchmarks.harness.search import Cache, Setting, descend, digest
from benchmarks.harness.texts import load_texts
from benchmarks.llama.methods import METHODS
from benchmarks.llama.training import FULL, TINY, Size, final_loss
from examples.character_model import Corpus

TUNING_SEED, SEED = 1000, 0
AXES = {
    "lr": [round(0.008 * 2 ** (k / 2), 5) for k in range(-10, 7)],
    "gain": (1, 1.4, 2, 2.8),
    "momentum": (0, 0.3, 0.5, 0.7, 0.9),
}
STRETCH = LONGEST = math.sqrt(2)  # From one run to the next, and the most beside DDP's steps.
TIE = 0.005  # A loss this close to DDP's counts as reaching it.


class Count(NamedTuple):
    name: str
    setting: Setting
    steps: float  # Infinite if the longest run fell short.
    losses: list[tuple[int, float]]  # Of its runs on the full model, by their length.


def steps_to(target: float, loss: Callable[[int], float], first: int, most: float) -> float:
    """Interpolate between the two runs, in the logarithm of their steps."""
    if abs(loss(first) - target) <= TIE:
        return first
    is_ahead, steps = loss(first) <= target, first
    while True:
        other = round(steps / STRETCH if is_ahead else steps * STRETCH)
        if other > 1.05 * most:
            return math.inf
        if (loss(other) <= target) != is_ahead:
            share = (loss(steps) - target) / (loss(steps) - loss(other))
            return steps * (other / steps) ** share
        steps = other


def count_steps(
    texts: Sequence[str], names: Sequence[str], steps: int, folder: str | None
) -> list[Count]:
    contents = load_texts(texts)
    corpus, data, cache = Corpus(contents, 512), digest(contents), Cache(folder)
    dist.barrier()  # All have read the cache.

    def loss(size: Size, seed: int, name: str, setting: Setting, length: int = steps) -> float:
        def run() -> float:
            value = final_loss(corpus, size, name, setting, length, seed)
            if dist.get_rank() == 0:
                print(f"{name}, {size}, {setting}, {length} steps: {value:.3f}", file=sys.stderr)
            return value

        return cache.get("llama", [data, size, seed, name, setting, length], run)

    def tuned(size: Size, name: str, start: Setting) -> Setting:
        axes = {axis: values for axis, values in AXES.items() if axis in start}
        return descend(partial(loss, size, TUNING_SEED, name), start, axes)

    rates, tiny = AXES["lr"], tuned(TINY, "DDP", METHODS["DDP"].start)
    narrower = rates[rates.index(tiny["lr"]) - 4]  # By the ratio of the widths.
    full = tuned(FULL, "DDP", {"lr": narrower})
    shift = rates.index(full["lr"]) - rates.index(tiny["lr"])
    target = loss(FULL, SEED, "DDP", full)

    def count(name: str, variant: Setting) -> Count:
        if name in ("DDP", "DDP, fp16 hook"):  # The hook is granted DDP's steps.
            return Count(name, full, steps, [(steps, target)] if name == "DDP" else [])
        setting, losses = tuned(TINY, name, METHODS[name].start | tiny | variant), {}
        setting = setting | {"lr": rates[max(0, rates.index(setting["lr"]) + shift)]}

        def after(length: int) -> float:
            return losses.setdefault(length, loss(FULL, SEED, name, setting, length))

        needed = steps_to(target, after, steps, LONGEST * steps)
        return Count(name, setting, needed, sorted(losses.items()))

    return [count(name, variant) for name in names for variant in METHODS[name].variants]
