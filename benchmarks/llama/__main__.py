"""Seconds to DDP's final loss for a Llama on unlike texts, on four real ranks with slow links.

python -m benchmarks.llama FILE... [--cache FOLDER] [--plot FILE.png]     (as root)

Steps do not depend on the link, so they are counted on loopback; see steps.py. On each link, a
stretch of every variant is then timed. Each method's soonest variant is timed again, in turns with
the others, and its median counts.
"""

import argparse
import math
import statistics
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness.ranks import on_ranks
from benchmarks.harness.texts import load_texts
from benchmarks.llama.methods import METHODS, PERIODS
from benchmarks.llama.steps import AXES, LONGEST, Count, count_steps
from benchmarks.llama.training import FULL, TINY, Cost, llama, step_cost, warm_up_of
from examples.character_model import Corpus

LINKS = {"100 Mbit/s": (100, 0), "500 Mbit/s": (500, 0), "100 Mbit/s, 50 ms": (100, 0.05)}
STEADY = ("DDP", "DDP, fp16 hook", "Muon under DDP")  # Each of their steps is long, and the same.
WHOLE_PERIODS = math.lcm(*(variant["every"] for variant in PERIODS))


class Entry(NamedTuple):
    """One variant on one link."""

    count: Count
    runs: list[Cost]  # Of a whole run, going by each timing.

    @property
    def median(self) -> Cost:
        return Cost(*map(statistics.median, zip(*self.runs, strict=True)))

    @property
    def fell_short(self) -> bool:
        return math.isinf(self.count.steps)


def time_steps(texts: Sequence[str], counts: Sequence[Count]) -> list[Cost]:
    corpus = Corpus(load_texts(texts))
    return [
        step_cost(corpus, name, setting, 3 if name in STEADY else WHOLE_PERIODS)
        for name, setting, _, _ in counts
    ]


def whole_run(count: Count, most: float, own: Cost, ddp: Cost) -> Cost:
    """Turn the cost of a step into that of a run, of at most `most` steps."""
    steps = min(count.steps, most)
    first = warm_up_of(round(steps)) if METHODS[count.name].begins_as_ddp else 0
    rest = steps - first
    return own._replace(
        seconds=first * ddp.seconds + rest * own.seconds, sent=first * ddp.sent + rest * own.sent
    )


def take_turn(texts: Sequence[str], counts: Sequence[Count], link: str, most: float) -> list[Entry]:
    """Time each variant once. DDP must be the first."""
    megabits, delay = LINKS[link]
    timed = on_ranks(time_steps, texts, counts, megabits=megabits, delay=delay)
    costs, entries = [Cost(*cost) for cost in timed], []
    for count, cost in zip(counts, costs, strict=True):
        run = whole_run(count, most, cost, ddp=costs[0])
        entries.append(Entry(count, [run]))
        print(f"  {label(count):37} {cost.seconds * 1e3:5.0f} ms a step {run.seconds:5.0f} s")
    return entries


def race(
    texts: Sequence[str], counts: Sequence[Count], link: str, turns: int, most: float
) -> dict[str, Entry]:
    """Return each method's soonest variant on one link."""
    print(f"{link}: turn 1")
    entries, soonest = take_turn(texts, counts, link, most), {}
    for name, variants in groupby(entries, lambda entry: entry.count.name):
        soonest[name] = min(variants, key=lambda entry: (entry.fell_short, entry.median.seconds))
    finalists = [entry.count for entry in soonest.values()]
    for turn in range(2, turns + 1):
        print(f"{link}: turn {turn}")
        for entry in take_turn(texts, finalists, link, most):
            soonest[entry.count.name].runs.extend(entry.runs)
    print(f"{link}: medians")
    for entry in soonest.values():
        seconds, sent, peak = entry.median
        speed_up = soonest["DDP"].median.seconds / seconds
        print(
            f"  {label(entry.count):37} {'over' if entry.fell_short else '':4} {seconds:4.0f} s  "
            f"{speed_up:4.1f}× DDP's speed  {sent / 1e6:6.1f} MB  peak {peak:4.1f} models"
        )
    return soonest


def label(count: Count) -> str:
    options = (f"{name} {value}" for name, value in count.setting.items() if name not in AXES)
    return ", ".join([count.name, *options])


def plot(results: dict[str, dict[str, Entry]], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(
        1,
        len(results),
        sharey=True,
        figsize=(4 + 2.5 * len(results), 3),
        layout="constrained",
        squeeze=False,
    )
    first = next(iter(results.values()))
    names = sorted(first, key=lambda name: -first[name].median.seconds)
    for panel, (link, soonest) in zip(panels[0], results.items(), strict=True):
        for place, name in enumerate(names):
            entry = soonest[name]
            middle, times = entry.median.seconds, [run.seconds for run in entry.runs]
            panel.barh(name, middle, color="C0" if name == "Streaming" else "0.7")
            panel.hlines(place, min(times), max(times), "black", linewidth=1)
            text = f"{'over ' * entry.fell_short}{middle:.0f}"
            panel.annotate(
                text, (max(times), place), (3, 0), textcoords="offset points", va="center"
            )
        panel.set(title=link, xlabel="seconds to DDP's final loss")
        panel.margins(x=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", nargs="*", help="the example's stand-ins fill them up to four")
    parser.add_argument("--steps", type=int, default=200, help="of DDP")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS, metavar="NAME")
    parser.add_argument("--links", nargs="*", choices=LINKS, default=LINKS, metavar="LINK")
    parser.add_argument("--turns", type=int, default=3, help="timings of each method on a link")
    parser.add_argument("--tiny", action="store_true", help="only count steps, on the tiny Llama")
    parser.add_argument("--period", type=int, help="the only one that the peers try")
    parser.add_argument("--counted", metavar="FILE", help="earlier output, whose steps still hold")
    parser.add_argument("--cache", help="keeps each run's loss; empty it when the code changes")
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    size = TINY if args.tiny else FULL
    print(f"A Llama of {llama(Corpus(load_texts(args.texts)), size).num_parameters():,} parameters")
    names = list(dict.fromkeys(["DDP", *args.methods]))
    task = args.texts, names, args.steps, size, args.period, args.counted, args.cache
    counts = [Count(*count) for count in on_ranks(count_steps, *task)]
    print(*counts, sep="\n")
    if args.tiny:
        return
    most = LONGEST * args.steps
    results = {link: race(args.texts, counts, link, args.turns, most) for link in args.links}
    if args.plot:
        plot(results, args.plot)


if __name__ == "__main__":
    main()
