"""Operations and passes over memory in a step, counted: python -m benchmarks.costs.launches

Each operation would be a kernel launch on an accelerator. A pass reads or writes as many bytes as
the parameters hold. The compiled figures are Inductor's own, for the code that it writes for a CPU.
"""

from typing import Any

import torch
import torch._inductor.config
import torch._inductor.metrics
import torch._logging
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchdprox as tdp
from benchmarks.costs.step import NoNetwork, parameters

SHAPE = (128, 256)  # One bucket, which no CPU cuts into slices.
BYTES = 4 * SHAPE[0] * SHAPE[1]


class Counter(TorchDispatchMode):
    """Counts the operations that touch a sizeable tensor, and the bytes that they touch."""

    launches = moved = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        overwritten = op.__name__.startswith(("copy_", "zero_", "fill_"))
        options = [value for name, value in (kwargs or {}).items() if name != "out"]
        touched = tree_leaves([args[overwritten:], options, result])
        size = sum(t.nbytes for t in touched if isinstance(t, torch.Tensor))
        if size >= BYTES / 512 and not op.is_view and "empty" not in op.__name__:
            self.launches, self.moved = self.launches + 1, self.moved + size
        return result


def build(compile: Any, compression: str | None) -> torch.optim.Optimizer:
    network = NoNetwork(compression)
    return tdp.DProx(
        parameters([SHAPE]), 0.1, prox=tdp.prox.L1(0.1), communicator=network, compile=compile
    )


def plain(compression: str | None) -> tuple[int, float]:
    optimizer = build(False, compression)
    optimizer.step()
    with Counter() as counter:
        optimizer.step()
    return counter.launches, counter.moved / BYTES


def compiled(compression: str | None) -> tuple[int, float]:
    """Replace each compiled call by what Inductor reports of it, and count the rest as above."""
    from torchdprox._kernels import traced

    metrics, costs, counter = torch._inductor.metrics, {}, Counter()
    compile_function = traced._compiled

    def measure(function: Any) -> Any:
        def call(*arguments: Any) -> Any:
            metrics.reset()
            result = compile_function(function)(*arguments)
            costs.setdefault(function, (metrics.generated_kernel_count, metrics.num_bytes_accessed))
            return result

        return call

    def charge(function: Any) -> Any:
        def call(*arguments: Any) -> Any:
            launches, moved = (
                counter.launches + costs[function][0],
                counter.moved + costs[function][1],
            )
            result = function(*arguments)
            counter.launches, counter.moved = launches, moved
            return result

        return call

    torch.compiler.reset()
    optimizer = build("inductor", compression)
    try:
        traced._compiled = measure
        optimizer.step()
        traced._compiled = charge
        with counter:
            optimizer.step()
    finally:
        traced._compiled = compile_function
    return counter.launches, counter.moved / BYTES


def main() -> None:
    torch.set_num_threads(1)
    torch._inductor.config.force_disable_caches = True  # A cached graph reports nothing.
    torch._logging.set_logs(inductor_metrics=True)
    for compression in (None, "int8", "int4"):
        for count in (plain, compiled):
            launches, passes = count(compression)
            print(
                f"{compression!s:5} {count.__name__:9} {launches:3} launches {passes:5.1f} passes"
            )


if __name__ == "__main__":
    main()
