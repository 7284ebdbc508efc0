"""Extreme eigenvalues of a symmetric operator that is known only by its action."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from torchdprox.topology.draws import uniform


class Estimate(NamedTuple):
    """Eigenvalues approached from inside the spectrum; `exact` once no direction is left."""

    smallest: float
    largest: float
    steps: int
    exact: bool


def estimates(
    operator: Callable[[np.ndarray], np.ndarray], size: int, first: int
) -> Iterator[Estimate]:
    """Yield estimates over vectors of zero mean, after `first` steps and then half as many again.

    Only three vectors are kept. The loss of orthogonality that follows repeats eigenvalues but
    does not move the extreme ones.
    """
    radius, angle = uniform(2 * size, "lanczos").reshape(2, size)
    vector = np.sqrt(-np.log1p(-radius)) * np.cos(2 * np.pi * angle)
    vector -= vector.mean()
    vector /= np.linalg.norm(vector)
    previous = np.zeros(size)
    alphas: list[float] = []
    betas = [0.0]
    report_at, scale = first, 0.0
    while True:
        image = operator(vector) - betas[-1] * previous
        alphas.append(float(image @ vector))
        image -= alphas[-1] * vector
        image -= image.mean()
        beta = math.sqrt(image @ image)
        scale = max(scale, abs(alphas[-1]))
        exact = beta <= 1e-12 * scale + 1e-30
        if exact or len(alphas) == report_at:
            smallest = _smallest_eigenvalue(alphas, betas)
            largest = -_smallest_eigenvalue([-alpha for alpha in alphas], betas)
            yield Estimate(smallest, largest, len(alphas), exact)
            report_at += report_at // 2
        if exact:
            return
        betas.append(beta)
        previous, vector = vector, image / beta


def _smallest_eigenvalue(diagonal: list[float], beside: list[float]) -> float:
    """Bisect for the largest shift that leaves a tridiagonal matrix positive definite."""
    rows = [(alpha, beta * beta) for alpha, beta in zip(diagonal, beside, strict=True)]
    low, high = min(diagonal) - 2 * max(beside), min(diagonal)
    for _ in range(54):
        shift, pivot = (low + high) / 2, 1.0
        for alpha, beta_squared in rows:
            pivot = alpha - shift - beta_squared / pivot
            if pivot <= 0:
                high = shift
                break
        else:
            low = shift
    return low
