"""Steps a second on four real ranks, on loopback and on slow links.

python -m benchmarks.costs.throughput [--plot FILE.png]     (as root, for the network namespaces)
"""

import argparse
import statistics
from functools import partial

import torch
from torch import nn

from benchmarks.harness.ranks import on_ranks, time_block
from benchmarks.harness.trainers import TRAINERS

# Megabits a second, seconds of delay each way, and the steps in a timed block: a multiple of every
# method's period.
LINKS = {"loopback": (None, 0, 24), "500 Mbit/s": (500, 0, 8), "500 Mbit/s, 50 ms": (500, 0.05, 8)}


def measure(names: list[str], steps: int, turns: int) -> dict[str, float]:
    features, labels = torch.randn(16, 1024), torch.randint(1024, (16,))
    trainers = {}
    for name in names:
        torch.manual_seed(0)
        layers = [layer for _ in range(5) for layer in (nn.Linear(1024, 1024), nn.Tanh())]
        trainers[name] = TRAINERS[name](nn.Sequential(*layers[:-1]), 1e-3)
        for _ in range(8):  # The first exchanges allocate.
            trainers[name](features, labels)
    times: dict[str, list[float]] = {name: [] for name in names}
    for _ in range(turns):
        for name, trainer in trainers.items():
            seconds = time_block(partial(trainer, features, labels), steps, lead_in=2)
            times[name].append(seconds / steps)
    return {name: statistics.median(values) for name, values in times.items()}


def ratio(seconds: dict[str, float], name: str) -> float:
    """The throughput over that of DDP with the same optimizer."""
    return seconds["DDP, AdamW" if "AdamW" in name else "DDP"] / seconds[name]


def plot(results: dict[str, dict[str, float]], path: str) -> None:
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, len(results), figsize=(11, 4.2), sharey=True, squeeze=False)
    for panel, (link, seconds) in zip(panels[0], results.items(), strict=True):
        ratios = [ratio(seconds, name) for name in seconds]
        colours = [
            "C0" if name.startswith(("DProx", "Decentralized")) else "0.7" for name in seconds
        ]
        panel.bar_label(panel.barh(list(seconds), ratios, color=colours), fmt="%.2f", padding=2)
        panel.set(title=link, xlabel="throughput relative to DDP", xlim=(0, 1.15 * max(ratios)))
    panels[0, 0].invert_yaxis()
    figure.tight_layout()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--links", nargs="+", choices=LINKS, default=list(LINKS))
    parser.add_argument("--methods", nargs="+", choices=TRAINERS, default=list(TRAINERS))
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--plot")
    arguments = parser.parse_args()
    peers = ["DDP, AdamW"] * any("AdamW" in name for name in arguments.methods)
    names = list(dict.fromkeys(["DDP", *peers, *arguments.methods]))
    results = {}
    for link in arguments.links:
        megabits, delay, steps = LINKS[link]
        seconds = results[link] = on_ranks(
            measure, names, steps, arguments.turns, megabits=megabits, delay=delay
        )
        print(link)
        for name, value in seconds.items():
            print(
                f"  {name:30} {value * 1e3:6.1f} ms  {ratio(seconds, name):.2f} × DDP", flush=True
            )
    if arguments.plot:
        plot(results, arguments.plot)


if __name__ == "__main__":
    main()
