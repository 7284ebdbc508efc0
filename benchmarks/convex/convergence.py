"""Gradients and vector exchanges to a relative error of 1e-8, beside tuned peers.

python -m benchmarks.convex.convergence --data DIR [--plot FILE.png]

DIR holds libsvm/a9a, libsvm/mushrooms, topologies/topozoo_Geant2012.json and
topologies/intel_mote_locs.txt.
"""

import argparse
import multiprocessing
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import torch
from tqdm import tqdm

from benchmarks.convex import baselines
from benchmarks.convex.problems import Logistic, read_libsvm, read_node_link, read_sensors
from benchmarks.convex.tuning import Trial, grid, race
from torchdprox import topology
from torchdprox.topology import Topology

TOLERANCE = 1e-8
DATA_SETS = ("a9a", "mushrooms")
GRAPHS: dict[str, Callable[[Path], Topology]] = {
    "ring": lambda data: topology.ring(16),
    "GÉANT": lambda data: read_node_link(data / "topologies/topozoo_Geant2012.json"),
    "Intel": lambda data: read_sensors(data / "topologies/intel_mote_locs.txt"),
    "lossy ring": lambda data: topology.link_failures(topology.ring(16), 0.3),
}
# In units of 1/L. Theory stops near 2, but the curvature at the optimum is far below L.
STEPS = (0.5, 1, 1.9, 3, 5, 8, 13, 20, 32, 50)


class Result(NamedTuple):
    errors: list[float]
    rounds: int
    setting: dict[str, Any]

    @classmethod
    def of(cls, trial: Trial) -> "Result":
        return cls(trial.errors, trial.rounds, trial.setting)

    def __str__(self) -> str:
        counts = f"{len(self.errors):,} / {len(self.errors) * self.rounds:,}"
        return counts if self.errors[-1] <= TOLERANCE else f"{min(self.errors):.0e} after {counts}"


def compare(case: tuple[str, str], data: Path, cap: int) -> dict[str, Result]:
    torch.set_num_threads(1)
    graph = GRAPHS[case[1]](data)
    problem = Logistic(*read_libsvm(data / "libsvm" / case[0]), graph.size)
    network = baselines.Network(graph)

    def run(method: baselines.Run, rounds: int, /, **setting: Any) -> Trial:
        return Trial(method, rounds, setting).advance(problem, cap, TOLERANCE)

    def tune(method: Callable[..., baselines.Run], calls: int = 1, **axes: Any) -> Trial:
        return race(problem, grid(method, problem, network, calls, **axes), TOLERANCE, cap)

    def from_constants(step: float) -> Trial:
        optimizer = baselines.default_optimizer(problem, graph, step)
        return Trial(baselines.delivered(problem, optimizer), optimizer.rounds, {"step": step})

    # The paper's method stalls below some T, and gains nothing above it. Find that T within 25%.
    for rounds in (round(12 * graph.chi * 1.25**power) for power in range(8)):
        paper = run(baselines.algorithm1(problem, network, rounds=rounds), rounds, rounds=rounds)
        if paper.best <= TOLERANCE:
            break
    dapg = partial(
        tune,
        baselines.dapg,
        calls=3,
        rounds=(1, 2, 3, 4, 6, 9, 14),
        reach=(1, 1.5),
        fast=(True,) if network.static else (True, False),
    )
    trials = {
        "centralized": run(baselines.centralized(problem), 0),
        "default": from_constants(1).advance(problem, cap, TOLERANCE),
        "default, L tuned": race(problem, list(map(from_constants, STEPS[1:])), TOLERANCE, 4 * cap),
        "algorithm1": paper,
        "DAPG": dapg(step=(0.5, 1)),
        "DAPG, free tuning": dapg(step=STEPS[:8], curvature=(1, 3, 9, 27)),
        "NIDS": tune(baselines.nids, step=STEPS, reach=(1, 1.3)),
        "PG-EXTRA": tune(baselines.pg_extra, step=STEPS, reach=(1, 1.5, 2)),
        "DGD": tune(baselines.dgd, step=(0.01, 0.03, 0.1, 0.3, 1), reach=(1.8,)),
    }
    return {name: Result.of(trial) for name, trial in trials.items()}


def plot(results: dict[tuple[str, str], dict[str, Result]], path: Path) -> None:
    rows = len({data_set for data_set, _ in results})
    size = (3.1 * len(results) / rows, 2.7 * rows + 0.4)
    figure, panels = plt.subplots(
        rows, len(results) // rows, figsize=size, sharey=True, squeeze=False, layout="constrained"
    )
    for panel, (case, methods) in zip(panels.flat, results.items(), strict=True):
        for name, (errors, rounds, _) in methods.items():
            if rounds:
                exchanges = rounds * np.arange(1, len(errors) + 1)
                panel.loglog(exchanges, errors, label=name, lw=2.2 if name == "default" else 1)
        panel.set(title=", ".join(case), xlim=(100, None), ylim=(TOLERANCE, 3))
        panel.grid(alpha=0.3)
    plt.setp(panels[-1], xlabel="vector exchanges")
    plt.setp(panels[:, 0], ylabel="error of the worst worker")
    entries = panels[0, 0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=2 * panels.shape[1])
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--sets", nargs="+", default=DATA_SETS, help="files in DIR/libsvm")
    parser.add_argument("--graphs", nargs="+", choices=GRAPHS, default=list(GRAPHS))
    parser.add_argument("--cap", type=int, default=50_000, help="exchanges for each peer")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    cases, results = list(product(args.sets, args.graphs)), {}
    with multiprocessing.get_context("spawn").Pool(args.jobs) as pool:
        outcomes = pool.imap(partial(compare, data=args.data, cap=args.cap), cases)
        for case, methods in zip(cases, tqdm(outcomes, total=len(cases)), strict=True):
            results[case] = methods
            tqdm.write(f"{', '.join(case)}: gradients / exchanges")
            for name, result in methods.items():
                tqdm.write(f"  {name:18} {result!s:36} {result.setting or ''}")
    if args.plot:
        plot(results, args.plot)


if __name__ == "__main__":
    main()
