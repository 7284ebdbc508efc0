"""Print what each topology costs. The figures are calculated from its matrices, not timed."""

import math
from collections.abc import Callable

from torchdprox import topology
from torchdprox.topology import Topology

WORKERS = (8, 64, 100, 256, 1024)
MODEL_MEGABYTES = 100  # 25 million float32 parameters
TARGET = 0.1


def squarest_torus(workers: int) -> Topology:
    rows = max(side for side in range(1, math.isqrt(workers) + 1) if workers % side == 0)
    return topology.torus(rows, workers // rows)


FAMILIES: dict[str, Callable[[int], Topology]] = {
    "ring": topology.ring,
    "torus": squarest_torus,
    "exponential": topology.exponential,
    "one_peer_exponential": topology.one_peer_exponential,
    "base_graph": topology.base_graph,
    "complete": topology.complete,
}


def messages_per_round(graph: Topology) -> int:
    """Count what the busiest worker sends in its busiest round."""
    return max(
        int(graph.edges(round).sender.bincount().max()) for round in range(graph.period or 1)
    )


def rounds_to_target(graph: Topology) -> int:
    """Find the fewest plain rounds that shrink disagreement to TARGET, from the worst start."""
    too_few, enough = 0, 1
    while graph.contraction(enough) > TARGET:
        too_few, enough = enough, 2 * enough
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if graph.contraction(middle) > TARGET:
            too_few = middle
        else:
            enough = middle
    return enough


def traffic(messages: int, vectors: float) -> str:
    return f"{messages:,} / {vectors * MODEL_MEGABYTES:,.0f}"


def print_table(title: str, rows: dict[str, list[str]]) -> None:
    print(f"{title}\n\n| Workers | {' | '.join(f'{count:,}' for count in WORKERS)} |")
    print("|---|" + "---:|" * len(WORKERS))
    for name, cells in rows.items():
        print(f"| {name} | {' | '.join(cells)} |")
    print()


def main() -> None:
    sent, mixing = {}, {}
    for name, family in FAMILIES.items():
        graphs = [family(workers) for workers in WORKERS]
        sent[f"`{name}`"] = [traffic(count, count) for count in map(messages_per_round, graphs)]
        mixing[f"`{name}`"] = [
            f"{graph.chi:,.1f} / {rounds_to_target(graph):,}" for graph in graphs
        ]
    sent["Ring all-reduce"] = [traffic(2 * (m - 1), 2 * (m - 1) / m) for m in WORKERS]
    print_table(f"Calculated: messages / MB per worker and round, {MODEL_MEGABYTES} MB model", sent)
    print_table(f"Calculated: χ / plain rounds to shrink disagreement to {TARGET}", mixing)


if __name__ == "__main__":
    main()
