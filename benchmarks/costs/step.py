"""The time of one optimizer step beside Adam's: python -m benchmarks.costs.step"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

import torchdprox as tdp
from benchmarks.harness.timing import median_seconds

MODELS = {"10 × 1024²": [(1024, 1024)] * 10, "200 × 48²": [(48, 48)] * 200}
Make = Callable[[list[Tensor]], torch.optim.Optimizer]


class NoNetwork(tdp.Communicator):
    """One rank with one neighbour, whose messages cost nothing. That leaves the rank's own work."""

    def __init__(self, compression: str | None = None) -> None:
        super().__init__(tdp.topology.path(3), rank=0, compression=compression)

    def inbox_size(self, round: int) -> int:
        return 1

    def inbox_weights(self, round: int) -> list[float]:
        return [0.5]

    def send(self, message: Tensor, inbox: Sequence[Tensor], round: int) -> Callable[[], None]:
        if round < 2:  # Later rounds hear the same again.
            inbox[0].copy_(message)
        return lambda: None

    def mix(
        self, message: Tensor, inbox: Sequence[Tensor], round: int, scale: float, out: Tensor
    ) -> None:
        torch.sub(inbox[0], message, out=out).mul_(0.5 * scale)

    def broadcast(self, message: Tensor) -> None:
        pass


def dprox(network: bool, compile: bool | None = None) -> Make:
    options = {"prox": tdp.prox.L1(1e-4), "compile": compile}
    return lambda params: tdp.DProx(
        params, 1e-3, communicator=NoNetwork() if network else None, **options
    )


def adamw(params: list[Tensor]) -> torch.optim.Optimizer:
    return torch.optim.AdamW(params, fused=True)


def between_exchanges(prox: tdp.prox.Operator | None) -> Make:
    return lambda params: tdp.Decentralized(adamw(params), NoNetwork(), prox=prox, every=10**9)


# Each optimizer, and the peer that it is measured against.
OPTIMIZERS = {
    "Adam": (torch.optim.Adam, "Adam"),
    "DProx, one worker": (dprox(False), "Adam"),
    "DProx, with messages and correction": (dprox(True), "Adam"),
    "DProx, one worker, no compiler": (dprox(False, False), "Adam"),
    "DProx, with messages, no compiler": (dprox(True, False), "Adam"),
    "fused AdamW": (adamw, "fused AdamW"),
    "Decentralized, between exchanges": (between_exchanges(None), "fused AdamW"),
    "Decentralized, between exchanges, L1": (between_exchanges(tdp.prox.L1(1e-4)), "fused AdamW"),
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
