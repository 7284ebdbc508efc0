"""Validation loss against bytes for a character transformer on unlike texts, in the simulator.

python -m benchmarks.loss.language [FILE ...] [--cache FOLDER] [--plot FILE.png]

Each method is tuned on a seed of its own: every axis with four workers, and for each doubling of
the workers, the learning rate upwards from there.
"""

import argparse
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import torch

from benchmarks.harness.search import Setting
from benchmarks.harness.texts import load_texts
from benchmarks.loss.methods import (
    DDP,
    DecentDP,
    Decentralized,
    DiLoCo,
    Method,
    PostLocalSGD,
    Streaming,
)
from benchmarks.loss.runs import Curve, Runs

AXES = {
    "lr": (0.0018, 0.0025, 0.0035, 0.005, 0.007, 0.01, 0.014, 0.02, 0.028, 0.04, 0.056, 0.08, 0.11),
    "momentum": (0, 0.3, 0.5, 0.7, 0.9),
    "gain": (0.8, 1, 1.2, 1.4, 1.7, 2, 2.8, 4),
    "warm_up": (0, 50, 125, 250),  # It is DDP's while it lasts, so at most a quarter of the run.
    "accumulate": (1, 2, 4, 8, 16),
}
_DILOCO = {"lr": 0.02, "every": 8, "gain": 1.4, "momentum": 0.3}
# Each method, and where its search starts.
METHODS: dict[str, tuple[type[Method], Setting]] = {
    "DDP": (DDP, {"lr": 0.028}),
    "Streaming, every 8, int2": (Streaming, {"lr": 0.028, "every": 8, "compression": "int2"}),
    "Streaming, every 4, int4": (Streaming, {"lr": 0.028, "every": 4, "compression": "int4"}),
    "Decentralized, every 1": (Decentralized, {"lr": 0.04, "every": 1}),
    "decent-dp": (DecentDP, {"lr": 0.014, "accumulate": 4}),
    "Decentralized, every 8, int4": (
        Decentralized,
        {"lr": 0.028, "every": 8, "compression": "int4"},
    ),
    "DiLoCo": (DiLoCo, _DILOCO),
    "DiLoCo, 4 bits": (DiLoCo, _DILOCO | {"int4": True}),
    "PostLocalSGD": (PostLocalSGD, {"lr": 0.02, "every": 8, "warm_up": 250}),
}
# These take the tuned setting of another method, with a change.
VARIANTS: dict[str, tuple[str, Setting]] = {
    "Streaming, one wild worker": ("Streaming, every 8, int2", {"wild": 100}),
    "Streaming, on a ring": ("Streaming, every 8, int2", {"ring": True}),
}


class Result(NamedTuple):
    name: str
    workers: int
    setting: Setting
    curves: list[Curve]  # One for each seed.

    def row(self, ddp: "Result") -> str:
        """The gap is to DDP's run on the same seed."""
        losses = [curve.losses[-1] for curve in self.curves]
        gaps = [loss - curve.losses[-1] for loss, curve in zip(losses, ddp.curves, strict=True)]
        tuned = ", ".join(f"{name} {value}" for name, value in self.setting.items() if name in AXES)
        return (
            f"{self.workers:2} workers  {self.name:29} loss {statistics.mean(losses):.3f}  "
            f"gap {statistics.mean(gaps):+.3f} ({min(gaps):+.3f} to {max(gaps):+.3f})  "
            f"bytes 1/{ddp.curves[0].sent[-1] / self.curves[0].sent[-1]:<5.2f} {tuned}"
        )


def tuned(runs: Runs, name: str, workers: int) -> Setting:
    method, start = METHODS[name]
    if workers < 4:
        return start
    if workers > 4:
        start = tuned(runs, name, workers // 2)
        return runs.tune(
            method, start, {"lr": [r for r in AXES["lr"] if r >= start["lr"]]}, workers
        )
    return runs.tune(method, start, {axis: AXES[axis] for axis in AXES if axis in start}, workers)


def compare(
    runs: Runs, names: Sequence[str], workers: int, seeds: int, tune_up_to: int
) -> Iterator[Result]:
    for name in names:
        base, change = VARIANTS.get(name, (name, {}))
        setting = tuned(runs, base, min(workers, tune_up_to)) | change
        curves = [runs.curve(METHODS[base][0], setting, workers, seed) for seed in range(seeds)]
        yield Result(name, workers, setting, curves)


def plot(results: Sequence[Result], path: Path) -> None:
    """Lines follow the first seed, and markers are the mean of all seeds at the end."""
    import matplotlib.pyplot as plt

    sizes = sorted({result.workers for result in results})
    figure = plt.figure(figsize=(max(4 * len(sizes), 9), 4.4), layout="constrained")
    panels = figure.subplots(1, len(sizes), sharey=True, squeeze=False)[0]
    for name, workers, _, curves in (result for result in results if result.name in METHODS):
        panel, ours = panels[sizes.index(workers)], name.startswith(("Streaming", "Decentralized"))
        colour = f"C{list(METHODS).index(name)}"
        megabytes = [sent / 1e6 for sent in curves[0].sent]
        panel.plot(megabytes, curves[0].losses, "-" if ours else "--", color=colour, linewidth=1.2)
        final = statistics.mean(curve.losses[-1] for curve in curves)
        panel.plot(megabytes[-1], final, "o" if ours else "s", color=colour, label=name)
        panel.set(title=f"{workers} workers", xscale="log", xlabel="MB sent by each worker")
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("validation loss, nats a character")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", nargs="*", help="the example's stand-ins fill them up to four")
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--cache", type=Path, help="keeps each run; empty it when the code changes")
    parser.add_argument(
        "--workers", type=int, nargs="+", choices=(4, 8, 16, 32, 64), default=(4, 8, 16)
    )
    parser.add_argument(
        "--methods", nargs="+", choices=METHODS | VARIANTS, default=METHODS, metavar="NAME"
    )
    parser.add_argument("--seeds", type=int, help="by default 3 with four workers, else 2")
    parser.add_argument(
        "--tune-up-to", type=int, default=16, help="more workers keep its settings; 0 tunes none"
    )
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    torch.set_num_threads(1)
    runs, results = Runs(load_texts(args.texts), args.steps, args.cache), []
    names = list(dict.fromkeys(["DDP", *args.methods]))
    for workers in args.workers:
        seeds = args.seeds or (3 if workers == 4 else 2)
        for result in compare(runs, names, workers, seeds, args.tune_up_to):
            if result.name == "DDP":
                ddp = result
            results.append(result)
            print(result.row(ddp), flush=True)
    if args.plot:
        plot(results, args.plot)


if __name__ == "__main__":
    main()
