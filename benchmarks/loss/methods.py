"""Our optimizers and their peers, on simulated workers. The peers use nothing of torchdprox.

Row i of `weights` holds all of worker i's parameters, and row i of its `.grad` their gradient.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

import torchdprox as tdp
from examples.character_model import adamw

_BLOCK = 256


class Method:
    """Local AdamW. `sent` is the bytes that each worker has sent."""

    def __init__(self, weights: Tensor, lr: float) -> None:
        self.weights, self.steps, self.sent = weights, 0, 0.0
        self.optimizer: torch.optim.Optimizer = adamw([weights], lr)

    def step(self) -> None:
        self.steps += 1
        self.optimizer.step()

    def delivered(self) -> Tensor:
        return self.weights.mean(0)

    def all_reduce(self, rows: Tensor, bytes_each: float = 4) -> Tensor:
        """The mean over workers, for which a ring all-reduce sends 2(m − 1)/m messages."""
        workers, size = rows.shape
        self.sent += 2 * (workers - 1) / workers * size * bytes_each
        return rows.mean(0)


class DDP(Method):
    def step(self) -> None:
        self.weights.grad.copy_(self.all_reduce(self.weights.grad))
        super().step()


class PostLocalSGD(Method):
    """torch's: DDP for `warm_up` steps, then local steps with a `PeriodicModelAverager`."""

    def __init__(self, weights: Tensor, lr: float, every: int, warm_up: int) -> None:
        super().__init__(weights, lr)
        self.every, self.warm_up = every, warm_up

    def step(self) -> None:
        local_steps = self.steps - self.warm_up
        if local_steps < 0:
            self.weights.grad.copy_(self.all_reduce(self.weights.grad))
        super().step()
        if local_steps >= 0 and local_steps % self.every == 0:
            self.weights.copy_(self.all_reduce(self.weights))


class DiLoCo(Method):
    """Nesterov SGD on the workers' mean change over `every` local steps (arXiv 2311.08105).

    The outer rate is `gain` · (1 − `momentum`), so that the two can be tuned one at a time.

    With `int4`, each worker rounds its change and carries the error over to its next one. The mean
    is counted at four bits too but not rounded again, which favours this peer.
    """

    def __init__(
        self,
        weights: Tensor,
        lr: float,
        every: int,
        gain: float,
        momentum: float,
        int4: bool = False,
    ) -> None:
        super().__init__(weights, lr)
        self.every, self.shared = every, weights[0].detach().clone()
        outer_lr = gain * (1 - momentum)
        self.outer = torch.optim.SGD([self.shared], outer_lr, momentum, nesterov=momentum > 0)
        self.error = torch.zeros_like(weights) if int4 else None

    def step(self) -> None:
        super().step()
        if self.steps % self.every:
            return
        changes = self.shared - self.weights
        if self.error is None:
            self.shared.grad = self.all_reduce(changes)
        else:
            rounded = _four_bits(self.error.add_(changes))
            self.error -= rounded
            self.shared.grad = self.all_reduce(rounded, 1 / 2 + 4 / _BLOCK)
        self.outer.step()
        self.weights.copy_(self.shared)


def _four_bits(rows: Tensor) -> Tensor:
    """Round to 15 levels, with a float32 scale for each block."""
    blocks = pad(rows, (0, -rows.shape[1] % _BLOCK)).unflatten(1, (-1, _BLOCK))
    scales = blocks.abs().amax(2, keepdim=True).clamp(min=1e-30) / 7
    return ((blocks / scales).round() * scales).flatten(1)[:, : rows.shape[1]]


class DecentDP(Method):
    """decent-dp 0.2.3 on its "one-peer-exp" graph, with its `AccumAdamW`.

    A worker takes its gradient, averages with one peer, and then steps. Adam's moments advance
    once in `accumulate` steps, by the mean gradient of those steps.
    """

    def __init__(self, weights: Tensor, lr: float, accumulate: int) -> None:
        super().__init__(weights, lr)
        self.accumulate = accumulate
        self.first, self.second, self.recent = (torch.zeros_like(weights) for _ in range(3))

    def step(self) -> None:
        x, gradient, group = self.weights, self.weights.grad, self.optimizer.param_groups[0]
        x.grad = None  # So AdamW does nothing, and only holds the settings for the scheduler.
        super().step()
        turn = 1 if self.steps == 2 else self.steps  # It sets itself up in its second step.
        hop = 2 ** (turn % round(math.log2(len(x))))
        pairs = x.view(-1, 2, hop, x.shape[1])
        pairs.copy_(pairs.mean(1, keepdim=True))
        self.sent += x[0].nbytes

        lr, (beta1, beta2) = group["lr"], group["betas"]
        advances = math.ceil(self.steps / self.accumulate)
        first = self.first.add(gradient, alpha=1 - beta1)
        second = self.second.addcmul(gradient, gradient, value=1 - beta2)
        spread = second.div_(1 - beta2**advances).sqrt_().add_(group["eps"])
        x.mul_(1 - lr * group["weight_decay"])
        x.addcdiv_(first, spread, value=-lr / (1 - beta1**advances))
        self.recent.add_(gradient, alpha=1 / self.accumulate)
        if self.steps % self.accumulate == 0:
            self.first.add_(self.recent, alpha=1 - beta1).mul_(beta1)
            self.second.addcmul_(self.recent, self.recent, value=1 - beta2).mul_(beta2)
            self.recent.zero_()


class Decentralized(Method):
    """On the one-peer exponential graph, with every other option at its default."""

    def __init__(
        self, weights: Tensor, lr: float, every: int, compression: str | None = None
    ) -> None:
        super().__init__(weights, lr)
        graph = tdp.topology.one_peer_exponential(len(weights))
        self.network = tdp.SimulatedGossip(graph, compression=compression)
        self.optimizer = tdp.Decentralized(self.optimizer, self.network, every=every)

    def step(self) -> None:
        super().step()
        self.sent = self.network.bytes_sent / len(self.weights)


class Streaming(Method):
    """With every other option at its default. It needs the `model`, to tell its tensors apart.

    With `wild`, worker 0 takes steps that are so many times as long.
    """

    def __init__(
        self,
        weights: Tensor,
        model: nn.Module,
        lr: float,
        every: int,
        compression: str | None = None,
        ring: bool = False,
        wild: float = 1,
    ) -> None:
        super().__init__(weights, lr)
        self.shapes, workers = [param.shape for param in model.parameters()], len(weights)
        replicas = tdp.Replicas(model, workers)
        self.params = list(replicas.parameters())
        self.network = tdp.SimulatedAllReduce(workers, compression=compression)
        if ring:
            self.network = tdp.SimulatedGossip(tdp.topology.ring(workers), compression=compression)
        inner = adamw(self.params, lr)
        if wild != 1:
            inner.register_step_post_hook(lambda *_: self._lengthen_step(wild))
        self.optimizer = tdp.Streaming(inner, self.network, every=every)
        self.optimizer.attach(replicas)

    def step(self) -> None:
        self.take_gradients()
        self.step_on_gradients()

    def take_gradients(self) -> None:
        for param, gradient in zip(self.params, self._parts(self.weights.grad), strict=True):
            param.grad = gradient

    def step_on_gradients(self) -> None:
        super().step()
        torch.cat([param.flatten(1) for param in self.params], dim=1, out=self.weights.data)
        self.sent = self.network.bytes_sent / len(self.weights)

    def delivered(self) -> Tensor:
        self.optimizer.finalize()
        weights = torch.cat([param[0].flatten() for param in self.params])
        self.optimizer.train()
        return weights

    def _parts(self, rows: Tensor) -> list[Tensor]:
        parts = zip(rows.split([s.numel() for s in self.shapes], 1), self.shapes, strict=True)
        return [part.reshape(len(rows), *shape).contiguous() for part, shape in parts]

    def _lengthen_step(self, factor: float) -> None:
        for param, before in zip(self.params, self._parts(self.weights[:1].detach()), strict=True):
            param.data[:1] = before.lerp(param.data[:1], factor)
