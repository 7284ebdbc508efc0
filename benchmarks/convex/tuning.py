"""Finds a method's best setting by racing a grid of them, exchange for exchange."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from benchmarks.convex.baselines import Network, Run
from benchmarks.convex.problems import Logistic

_BLOW_UP = 1e4
_PATIENCE = 400


@dataclass
class Trial:
    """One setting of a method, and its error after each step so far."""

    run: Run
    rounds: int  # Vector exchanges a step.
    setting: dict[str, Any] = field(default_factory=dict)
    errors: list[float] = field(default_factory=list)
    best: float = 1.0
    failed: bool = False
    _record: tuple[float, int] = (1.0, 0)

    @property
    def gradients(self) -> int:
        return len(self.errors)

    @property
    def exchanges(self) -> int:
        return self.rounds * self.gradients

    def advance(self, problem: Logistic, steps: int, tol: float) -> "Trial":
        """Run until the step count is `steps`, the error is `tol`, or it diverges or stalls."""
        while self.gradients < steps and self.best > tol and not self.failed:
            error = problem.error(next(self.run))
            self.errors.append(error)
            self.best = min(self.best, error)
            if error < 0.99 * self._record[0]:
                self._record = (error, self.gradients)
            stalled = self.gradients > self._record[1] + max(_PATIENCE, self._record[1] // 2)
            self.failed = stalled or not error < _BLOW_UP
        return self


def grid(
    method: Callable[..., Run], problem: Logistic, network: Network, calls: int = 1, **axes: Any
) -> list[Trial]:
    """Return a trial for each combination. `calls` is the consensus calls in a step."""
    settings = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    return [
        Trial(method(problem, network, **setting), calls * setting.get("rounds", 1), setting)
        for setting in settings
    ]


def race(problem: Logistic, trials: Sequence[Trial], tol: float, cap: int) -> Trial:
    """Return the trial that reaches `tol` in the fewest exchanges, or else comes closest in `cap`.

    Once the leader has a sixth of the digits or a tenth of the cap is spent, a trial drops out
    if it has under 60% of the leader's digits.
    """
    live, budget = list(trials), 0
    while live and budget < cap:
        budget = min(cap, max(50, int(1.15 * budget)))
        for trial in live:
            trial.advance(problem, budget // trial.rounds, tol)
        if finished := [trial for trial in live if trial.best <= tol]:
            return min(finished, key=lambda trial: trial.exchanges)
        live = [trial for trial in live if not trial.failed]
        lead = min((trial.best for trial in live), default=math.inf)
        if lead < tol ** (1 / 6) or budget > cap / 10:
            live = [trial for trial in live if trial.best <= lead**0.6]
    return min(trials, key=lambda trial: trial.best)
