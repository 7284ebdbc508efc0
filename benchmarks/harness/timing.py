"""Times rivals in turns, so that a change in the machine's load hits all of them."""

import statistics
import time
from collections.abc import Callable, Mapping


def median_seconds(
    actions: Mapping[str, Callable[[], object]], *, calls: int, turns: int = 9
) -> dict[str, float]:
    """Return each action's median time for one call, after a turn of warming up."""
    times: dict[str, list[float]] = {name: [] for name in actions}
    for _ in range(turns + 1):
        for name, action in actions.items():
            start = time.perf_counter()
            for _ in range(calls):
                action()
            times[name].append((time.perf_counter() - start) / calls)
    return {name: statistics.median(values[1:]) for name, values in times.items()}
