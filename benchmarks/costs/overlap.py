"""What `Streaming` adds to a step, and how much of a slow link it hides.

python -m benchmarks.costs.overlap cost      two ranks on loopback, with a core each
python -m benchmarks.costs.overlap links     four ranks on slow links (as root)

Both train a transformer of width 256 with int2. On the links, a sleep stands for the work of an
accelerator, and `flatten` is off, since four ranks would otherwise be bound by two cores.
"""

import argparse
import statistics
import time
from collections.abc import Callable

import torch

import torchdprox as tdp
from benchmarks.harness.ranks import RANKS, on_ranks, time_block
from examples.character_model import Transformer, adamw, next_character_loss

CHARACTERS, TOKENS, SLEEP, EVERY = 96, 1024, 0.2, 8
LINKS = {"loopback": (None, 0), "100 Mbit/s": (100, 0), "100 Mbit/s, 50 ms": (100, 0.05)}


def trainer(options: dict | None, *, sleeps: bool) -> Callable[[], None]:
    """Return one step of `Streaming` with these options, or with None of AdamW alone."""
    torch.manual_seed(0)
    model = Transformer(CHARACTERS, width=256, layers=4)
    optimizer = adamw(model.parameters(), 1e-3)
    if options is not None:
        optimizer = tdp.Streaming(optimizer, tdp.AllReduce(compression="int2"), **options)
    tokens = torch.randint(CHARACTERS, (TOKENS // 16, 16 + 1))

    def step() -> None:
        if sleeps and model.head.weight.grad is not None:
            time.sleep(SLEEP)
        else:
            optimizer.zero_grad()
            next_character_loss(model(tokens[:, :-1]), tokens[:, 1:]).backward()
        optimizer.step()

    return step


def measure(variants: dict[str, dict | None], sleeps: bool, turns: int) -> dict[str, float]:
    torch.set_flush_denormal(True)  # One batch is soon learnt, and subnormal gradients are slow.
    steps = {name: trainer(options, sleeps=sleeps) for name, options in variants.items()}
    times: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(turns):
        for name, step in steps.items():
            times[name].append(time_block(step, EVERY, lead_in=2) / EVERY)
    return {name: statistics.median(values) for name, values in times.items()}


def seconds(
    variants: dict[str, dict | None], ranks: int, link: str, *, sleeps: bool, turns: int
) -> dict[str, float]:
    megabits, delay = LINKS[link]
    return on_ranks(measure, variants, sleeps, turns, ranks=ranks, megabits=megabits, delay=delay)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["cost", "links"])
    parser.add_argument("--turns", type=int, default=3)
    args = parser.parse_args()
    if args.part == "cost":
        variants = {"AdamW alone": None, "Streaming": {}, "without flatten": {"flatten": False}}
        times = seconds(variants, 2, "loopback", sleeps=False, turns=args.turns)
        for name, value in times.items():
            print(f"{name:16} {value * 1e3:5.0f} ms  adds {value / times['AdamW alone'] - 1:.1%}")
        return
    variants = {f"delay={delay}": {"delay": delay, "flatten": False} for delay in (1, 0)}
    results = {
        link: seconds(variants, RANKS, link, sleeps=True, turns=args.turns) for link in LINKS
    }
    for link, times in results.items():
        for name, value in times.items():
            share = results["loopback"][name] / value
            print(f"{link:18} {name}  {value * 1e3:4.0f} ms  {share:.2f} of loopback's throughput")


if __name__ == "__main__":
    main()
