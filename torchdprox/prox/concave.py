"""Non-convex penalties that act like L1 near zero and leave large entries unbiased.

Their formulas choose between cases with tensor operations, so that `step` may be a traced tensor.
"""

import torch
from torch import Tensor

from torchdprox.prox import arguments
from torchdprox.prox.builtin import BuiltIn, widen
from torchdprox.prox.registry import register

# Keeps a slope finite at steps so large that its piece of the formula is no longer selected.
_TINY = 1e-15


@register("mcp")
class MCP(BuiltIn):
    """The minimax concave penalty: λ|x| − x²/(2γ) up to |x| = γλ, and constant beyond.

    λ is `weight` and γ is `gamma`. Not convex. The prox is a global minimiser at every step; from
    step = γ on it is a hard threshold.
    """

    convex = False
    elementwise = True

    def __init__(self, weight: float, *, gamma: float = 3.0) -> None:
        self.weight = arguments.number("weight", weight)
        self.gamma = arguments.number("gamma", gamma, above=0)

    def _prox(self, v: Tensor, step: float) -> Tensor:
        t, size = _as_tensor(step), v.abs()
        untouched_above = self.weight * (self.gamma * t.clamp(min=self.gamma)).sqrt()
        firm = (size - t * self.weight).clamp(min=0) / (1 - t / self.gamma).clamp(min=_TINY)
        return torch.where(size > untouched_above, v, firm.minimum(size).copysign(v))

    def _value(self, x: Tensor) -> Tensor:
        size = widen(x).abs().clamp(max=self.gamma * self.weight)
        return (self.weight * size - size.square() / (2 * self.gamma)).sum()


@register("scad")
class SCAD(BuiltIn):
    """The smoothly clipped absolute deviation: its slope is λ up to |x| = λ, and falls to 0 at γλ.

    λ is `weight` and γ > 1 is `gamma`. Not convex. The prox is a global minimiser at every step;
    from step = γ − 1 on it jumps from the soft threshold to the identity.
    """

    convex = False
    elementwise = True

    def __init__(self, weight: float, *, gamma: float = 3.7) -> None:
        self.weight = arguments.number("weight", weight)
        self.gamma = arguments.number("gamma", gamma, above=1)

    def _prox(self, v: Tensor, step: float) -> Tensor:
        t, size, weight, gamma = _as_tensor(step), v.abs(), self.weight, self.gamma
        # Where keeping v costs the same as the soft threshold, or as zero at still larger steps.
        tie = torch.where(t < gamma + 1, (gamma + 1 + t) / 2, (t * (gamma + 1)).sqrt())
        untouched_above = weight * tie.clamp(min=gamma)
        soft = (size - t * weight).clamp(min=0)
        ramp = size - (gamma * weight - size) * (t / (gamma - 1 - t).clamp(min=_TINY))
        shrunk = torch.where(size > (1 + t) * weight, ramp.clamp(soft, size), soft)
        return torch.where(size > untouched_above, v, shrunk.copysign(v))

    def _value(self, x: Tensor) -> Tensor:
        size = widen(x).abs().clamp(max=self.gamma * self.weight)
        bend = (size - self.weight).clamp(min=0).square() / (2 * (self.gamma - 1))
        return (self.weight * size - bend).sum()


def _as_tensor(step: float | Tensor) -> Tensor:
    # A 0-dim CPU tensor combines with any device without a copy or a change of dtype.
    if isinstance(step, Tensor):
        return step
    return torch.tensor(step, dtype=torch.float64, device="cpu")
