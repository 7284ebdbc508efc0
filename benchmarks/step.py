"""The time of one optimizer step beside Adam's: python -m benchmarks.step"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

import torchdprox as tdp
from benchmarks.timing import median_seconds

MODELS = {"10 × 1024²": [(1024, 1024)] * 10, "200 × 48²": [(48, 48)] * 200}


class NoNetwork(tdp.Communicator):
    """One rank whose messages cost nothing, which leaves the corrected update's own work."""

    def __init__(self) -> None:
        super().__init__(tdp.topology.path(3), rank=0)

    def mix(
        self, message: Tensor, inbox: Sequence[Tensor], round: int, scale: float, out: Tensor
    ) -> None:
        out.zero_()

    def broadcast(self, message: Tensor) -> None:
        pass


def dprox(corrected: bool, compile: bool) -> Callable[[list[Tensor]], torch.optim.Optimizer]:
    return lambda params: tdp.DProx(
        params,
        1e-3,
        prox=tdp.prox.L1(1e-4),
        communicator=NoNetwork() if corrected else None,
        compile=compile,
    )


# Each optimizer, and the peer that it is measured against.
OPTIMIZERS = {
    "Adam": (torch.optim.Adam, "Adam"),
    "DProx, one worker": (dprox(False, False), "Adam"),
    "DProx, with messages and correction": (dprox(True, False), "Adam"),
    "fused Adam": (lambda params: torch.optim.Adam(params, fused=True), "fused Adam"),
    "compiled DProx, one worker": (dprox(False, True), "fused Adam"),
    "compiled DProx, with messages and correction": (dprox(True, True), "fused Adam"),
}


def parameters(shapes: Sequence[tuple[int, int]]) -> list[Tensor]:
    params = [torch.randn(shape, requires_grad=True) for shape in shapes]
    for param in params:
        param.grad = torch.randn_like(param)
    return params


def main() -> None:
    torch.set_num_threads(1)
    for model, shapes in MODELS.items():
        steps = {name: make(parameters(shapes)).step for name, (make, _) in OPTIMIZERS.items()}
        seconds = median_seconds(steps, calls=16)
        print(model)
        for name, (_, peer) in OPTIMIZERS.items():
            ratio = seconds[name] / seconds[peer]
            print(f"  {name:46} {seconds[name] * 1e3:6.2f} ms  {ratio:.2f} × {peer}")


if __name__ == "__main__":
    main()
