"""`DProx`: its constructors and options."""

from __future__ import annotations

from collections.abc import Iterable
from statistics import fmean
from typing import Any

from torch import Tensor

from torchdprox._checks import number
from torchdprox.gossip.communicator import Communicator
from torchdprox.optim.base import GossipOptimizer, checked
from torchdprox.optim.dprox.overlap import OverlappingStepper
from torchdprox.optim.dprox.rule import DProxRule, Iterates, iterates
from torchdprox.optim.dprox.schedules import Progress
from torchdprox.optim.dprox.update import DProxState
from torchdprox.optim.engine.parameters import Group, labelled
from torchdprox.optim.engine.rule import Context
from torchdprox.optim.engine.stepper import Stepper
from torchdprox.optim.planning import constants, plan
from torchdprox.optim.planning.constants import PerWorker
from torchdprox.optim.state.run import Run

_NUMBERS = ("lr", "weight_decay", "momentum", "mu")
_OPTIMIZER_WIDE = ("communicator", "rounds", "correction", "overlap", "compile", "L")

Params = Iterable[Tensor] | Iterable[tuple[str, Tensor]] | Iterable[dict[str, Any]]


class DProx(GossipOptimizer):
    """Decentralized accelerated proximal gradient descent.

    The workers minimise mean(f_i) + g. Each step takes a gradient step with momentum, gossips the
    result with the neighbours, and applies the prox of g. With one worker and no prox this is
    `torch.optim.SGD(nesterov=True)`, so a learning rate carries over.

    While training, the parameters hold the point where the gradient is taken, which is not
    sparse. `eval()` and `finalize()` put the sparse, feasible model there.

    All ranks construct the optimizer together. They compare their set-ups and take rank 0's
    weights.

    Args:
        params: Parameters, named parameters or groups. A group may set its own `lr`, `momentum`,
            `weight_decay` and `prox`.
        lr: The learning rate.
        momentum: In [0, 1).
        weight_decay: Adds weight_decay · y to the gradient, as in SGD.
        prox: An operator from `torchdprox.prox`, or its name and arguments as plain data.
        communicator: The network. None means a single worker.
        rounds: Gossip rounds a step. "auto" is one, or more on a static directed graph.
        correction: Removes the bias that unlike data causes, and sends nothing extra. It is not
            part of the paper.
        overlap: Send during the backward pass. Excludes gradient accumulation, clipping and
            `GradScaler`.
        compile: Whether to use fused kernels. By default CPU parameters get them if there is a C++
            compiler. True warns if there is none, and uses `torch.compile` on accelerators.
            "inductor" uses `torch.compile` everywhere, and False nothing.
    """

    _rule = DProxRule
    _overlap = False

    def __init__(
        self,
        params: Params,
        lr: float | Tensor,
        momentum: float = 0.9,
        *,
        weight_decay: float = 0.0,
        prox: Any = None,
        communicator: Communicator | None = None,
        rounds: int | str = "auto",
        correction: bool = True,
        overlap: bool = False,
        compile: bool | str | None = None,
    ) -> None:
        communicator = checked(communicator)
        defaults = {"lr": lr, "momentum": momentum, "weight_decay": weight_decay, "prox": prox}
        run = Run("DProx", plan.for_training(communicator, rounds, correction))
        options = {"rounds": rounds, "correction": bool(correction)}
        self._overlap, self._compile = overlap, compile
        self._set_up(params, defaults, communicator, run, options)

    @classmethod
    def algorithm1(
        cls,
        params: Params,
        L: PerWorker,
        mu: PerWorker,
        rounds: int,
        *,
        prox: Any = None,
        communicator: Communicator | None = None,
        chebyshev: bool = False,
    ) -> DProx:
        """Algorithm 1 of Rogozin, Novitskii and Gasnikov to the letter, with no correction.

        `L` and `mu` are the means over workers, or one value for each. With `chebyshev`, the
        rounds are accelerated on a static symmetric graph, which departs from the paper.
        """
        communicator = checked(communicator)
        L, mu = map(fmean, constants.collect(L, mu, communicator))
        defaults = {"lr": 1 / (2 * L), "mu": mu / 2, "weight_decay": 0.0, "prox": prox}
        run = Run("DProx.algorithm1", plan.for_paper(communicator, rounds, chebyshev))
        optimizer = cls.__new__(cls)
        optimizer._set_up(params, defaults, communicator, run, {"chebyshev": bool(chebyshev)})
        return optimizer

    @classmethod
    def from_constants(
        cls,
        params: Params,
        L: PerWorker,
        mu: PerWorker,
        *,
        prox: Any = None,
        communicator: Communicator | None = None,
        rounds: int | str = "auto",
        adaptive: bool = True,
    ) -> DProx:
        """The fastest safe set-up for a convex problem with full-batch gradients.

        The rounds, the correction and the step follow from the graph and the constants.

        Args:
            L: The smoothness of the workers' losses: a bound for all, or one value for each (a
                sequence in simulation, each rank's own under torchrun). See `estimate_smoothness`.
            mu: Their strong convexity, likewise. It may be 0.
            adaptive: Fit the momentum to the curvature that the run meets. All ranks then share
                two numbers, at most every 20 steps, and keep two more buffers.
        """
        communicator = checked(communicator)
        smoothness, convexity = constants.collect(L, mu, communicator)
        mu = fmean(convexity)
        chosen, safe_smoothness = plan.for_constants(communicator, rounds, smoothness, mu)
        defaults = {"lr": 1 / safe_smoothness, "mu": mu, "weight_decay": 0.0, "prox": prox}
        run = Run("DProx.from_constants", chosen, next_measurement=0 if adaptive else None)
        optimizer = cls.__new__(cls)
        optimizer._set_up(params, defaults, communicator, run, {"adaptive": bool(adaptive)})
        return optimizer

    def iterates(self, param: Tensor) -> Iterates:
        """Return the paper's x, y and u. While training, the parameter holds y.

        Args:
            param: One of the optimizer's parameters.
        """
        for _, candidate, group in labelled(self.param_groups):
            if candidate is param:
                return iterates(param, DProxState(self.state.get(param, {})), group)
        raise ValueError("This tensor is not one of the optimizer's parameters. Pass one that is.")

    def _build_stepper(self, context: Context) -> Stepper:
        if self._overlap and self._communicator.size > 1:
            return OverlappingStepper(context)
        return super()._build_stepper(context)

    def _plan(self) -> plan.Plan:
        if self._run.method != "DProx":
            raise ValueError(
                f"{self._run.method} plans for a fixed set of workers. Use DProx(params, lr) where "
                "workers come and go."
            )
        return plan.for_training(self._communicator, **self._options)

    def _prepare(self, group: Group) -> None:
        for key in (*_OPTIMIZER_WIDE, "momentum", "mu"):
            if key in group and key not in self.defaults:
                raise ValueError(
                    f"{key!r} cannot be set for one parameter group of this optimizer. "
                    "A group takes lr, weight_decay, prox and, under DProx(...), momentum."
                )
        for key in _NUMBERS:
            for options in (self.defaults, group) if key in self.defaults else ():
                number(options[key], key, below=1 if key == "momentum" else float("inf"))
        super()._prepare(group)
        group["progress"] = Progress()._asdict()
