"""Seconds to DDP's final loss for a Llama on unlike texts, on four real ranks with slow links.

python -m benchmarks.llama FILE... [--cache FOLDER] [--plot FILE.png]     (as root)

Steps do not depend on the link, so they are counted on loopback; see steps.py. A stretch of each
method is then timed on each link.
"""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks.harness.ranks import on_ranks
from benchmarks.harness.search import Setting
from benchmarks.harness.texts import load_texts
from benchmarks.llama.methods import EVERY, METHODS
from benchmarks.llama.steps import LONGEST, count_steps
from benchmarks.llama.training import FULL, Cost, llama, step_cost, warm_up_of
from examples.character_model import Corpus

LINKS = {"100 Mbit/s": (100, 0), "500 Mbit/s": (500, 0), "100 Mbit/s, 50 ms": (100, 0.05)}
STEADY = ("DDP", "DDP, fp16 hook", "Muon under DDP")  # Each of their steps is long, and the same.


def time_steps(texts: Sequence[str], settings: dict[str, Setting]) -> dict[str, Cost]:
    corpus = Corpus(load_texts(texts))
    return {
        name: step_cost(corpus, name, setting, 4 if name in STEADY else 2 * EVERY)
        for name, setting in settings.items()
    }


def totals(name: str, steps: float, costs: dict[str, Cost]) -> tuple[float, float]:
    """Return the seconds and the bytes of a run."""
    first = warm_up_of(round(steps)) if METHODS[name].begins_as_ddp else 0
    ddp, own = costs["DDP"], costs[name]
    rest = steps - first
    return first * ddp.seconds + rest * own.seconds, first * ddp.sent + rest * own.sent


def plot(seconds: dict[str, dict[str, float]], unfinished: set[str], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(
        1, len(seconds), sharey=True, figsize=(10, 3), layout="constrained", squeeze=False
    )
    first = next(iter(seconds.values()))
    names = sorted(first, key=lambda name: -first[name])
    for panel, (link, times) in zip(panels[0], seconds.items(), strict=True):
        colours = ["C0" if name == "Streaming" else "0.7" for name in names]
        bars = panel.barh(names, [times[name] for name in names], color=colours)
        labels = [f"{'over ' * (name in unfinished)}{times[name]:.0f}" for name in names]
        panel.bar_label(bars, labels, padding=3)
        panel.set(title=link, xlabel="seconds to DDP's final loss")
        panel.margins(x=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def print_counts(counts: dict[str, dict[str, Any]]) -> None:
    for name, count in counts.items():
        runs = sorted((int(steps), loss) for steps, loss in count["losses"].items())
        losses = ", ".join(f"{loss:.3f} after {steps}" for steps, loss in runs)
        print(f"{name:19} {count['steps']:4.0f} steps  {count['setting']}  {losses}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", nargs="*", help="the example's stand-ins fill them up to four")
    parser.add_argument("--steps", type=int, default=200, help="of DDP")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS, metavar="NAME")
    parser.add_argument("--links", nargs="*", choices=LINKS, default=LINKS, metavar="LINK")
    parser.add_argument("--cache", help="keeps each run's loss; empty it when the code changes")
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    size = llama(Corpus(load_texts(args.texts)), FULL).num_parameters()
    print(f"A Llama of {size:,} parameters")
    names = list(dict.fromkeys(["DDP", *args.methods]))
    counts = on_ranks(count_steps, args.texts, names, args.steps, args.cache)
    print_counts(counts)
    settings = {name: count["setting"] for name, count in counts.items()}
    unfinished = {name for name, count in counts.items() if math.isinf(count["steps"])}
    seconds: dict[str, dict[str, float]] = {}
    for link in args.links:
        megabits, delay = LINKS[link]
        measured = on_ranks(time_steps, args.texts, settings, megabits=megabits, delay=delay)
        costs, times = {name: Cost(*cost) for name, cost in measured.items()}, {}
        print(link)
        for name, cost in costs.items():
            times[name], sent = totals(
                name, min(counts[name]["steps"], LONGEST * args.steps), costs
            )
            print(
                f"  {name:19} {cost.seconds * 1e3:5.0f} ms a step  "
                f"{'over' if name in unfinished else '':4} {times[name]:4.0f} s  "
                f"{times['DDP'] / times[name]:4.1f}× DDP's speed  {sent / 1e6:6.1f} MB  "
                f"peak {cost.peak:4.1f} models"
            )
        seconds[link] = times
    if args.plot:
        plot(seconds, unfinished, args.plot)


if __name__ == "__main__":
    main()
