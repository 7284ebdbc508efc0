"""How many steps each method needs for DDP's final loss. This runs on the ranks, on loopback.

1. Each variant of each method is tuned on a tiny Llama, with a seed of its own.
2. DDP's rate is tuned again on the full model. All other rates change by the same factor.
3. A method's schedule is made longer or shorter, until two runs lie on either side of DDP's loss.
"""

import ast
import math
import re
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch.distributed as dist

from benchmarks.harness.search import Cache, Setting, descend, digest
from benchmarks.harness.texts import load_texts
from benchmarks.llama.methods import METHODS
from benchmarks.llama.training import TINY, Size, final_loss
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

    def __str__(self) -> str:
        losses = ", ".join(f"{loss:.3f} after {steps}" for steps, loss in self.losses)
        return f"{self.name:19} {self.steps:4.0f} steps  {self.setting}  {losses}"


def read_counts(path: str) -> list[Count]:
    """Return the counts that an earlier run has printed."""
    counts = []
    lines = re.findall(r"^(\S.*?) +(\d+|inf) steps  ({.*})(.*)$", Path(path).read_text(), re.M)
    for name, steps, setting, runs in lines:
        losses = [(int(n), float(loss)) for loss, n in re.findall(r"(\S+) after (\d+)", runs)]
        counts.append(Count(name, ast.literal_eval(setting), float(steps), losses))
    return counts


def steps_to(target: float, loss: Callable[[int], float], first: int, most: float) -> float:
    """Interpolate between the two runs, in the logarithm of their steps."""
    if abs(loss(first) - target) <= TIE:
        return first
    is_ahead, steps = loss(first) <= target, first
    while True:
        other = round(steps / STRETCH if is_ahead else steps * STRETCH)
        if other > 1.05 * most:
            return math.inf
        if abs(loss(other) - target) <= TIE:
            return other
        if (loss(other) <= target) != is_ahead:
            share = (loss(steps) - target) / (loss(steps) - loss(other))
            return steps * (other / steps) ** share
        steps = other


def count_steps(
    texts: Sequence[str],
    names: Sequence[str],
    steps: int,
    shape: Sequence[int],
    period: int | None,
    earlier: str | None,
    folder: str | None,
) -> list[Count]:
    """What an `earlier` run has counted is not run again, if DDP's loss is the same."""
    contents, model = load_texts(texts), Size(*shape)
    known = read_counts(earlier) if earlier else []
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
    narrower = rates[rates.index(tiny["lr"]) - round(2 * math.log2(model.width / TINY.width))]
    full = known[0].setting if known else tuned(model, "DDP", {"lr": narrower})
    shift = rates.index(full["lr"]) - rates.index(tiny["lr"])
    target = loss(model, SEED, "DDP", full)
    if known and abs(target - known[0].losses[0][1]) > TIE:
        raise ValueError(f"DDP ends at {target:.3f}, unlike in {earlier}. Leave out --counted.")

    def count(name: str, variant: Setting) -> Count:
        if name in ("DDP", "DDP, fp16 hook"):  # The hook is granted DDP's steps.
            return Count(name, full, steps, [(steps, target)] if name == "DDP" else [])
        setting, losses = tuned(TINY, name, METHODS[name].start | tiny | variant), {}
        setting = setting | {"lr": rates[max(0, rates.index(setting["lr"]) + shift)]}

        def after(length: int) -> float:
            return losses.setdefault(length, loss(model, SEED, name, setting, length))

        needed = steps_to(target, after, steps, LONGEST * steps)
        return Count(name, setting, needed, sorted(losses.items()))

    def counts(name: str) -> list[Count]:
        variants = [
            v for v in METHODS[name].variants if not period or v.get("every") in (period, None)
        ]
        return [c for c in known[1:] if c.name == name] or [count(name, v) for v in variants]

    return [each for name in names for each in counts(name)]
