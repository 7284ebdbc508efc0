"""Slow, literal transcriptions that share no code with the package."""

import math

import torch


def algorithm_box(gradient, prox, x0, L, mu, T, matrix):
    """Yield (x, y, u) of each step of the paper's Algorithm 1. Rows are workers."""
    x, u, A, round = x0, x0, 0.0, 0
    while True:
        b = 1 + A * mu / 2
        alpha = (b + math.sqrt(b * b + 8 * L * A * b)) / (4 * L)
        A_next = A + alpha
        y = (alpha * u + A * x) / A_next
        v = (alpha * (mu / 2) * y + (1 + A * mu / 2) * u) / (1 + A_next * mu / 2)
        v = v - alpha * gradient(y) / (1 + A_next * mu / 2)
        for _ in range(T):
            v = matrix(round) @ v
            round += 1
        gamma = alpha / (1 + A_next * mu / 2)
        u = torch.stack([prox(row, gamma) for row in v])
        x = (alpha * u + A * x) / A_next
        A = A_next
        yield x, y, u


def momentum_method(gradient, prox, x0, rates, momentum, matrix, strength):
    """Yield (y, delivered) after each step of the corrected method, with one round a step."""
    q = (1 - momentum) / (1 + momentum)
    tau = q / (1 + q)
    x = y = u = x0
    c, z, peak = torch.zeros_like(x0), torch.zeros_like(x0), 0.0
    for round, lr in enumerate(rates):
        gamma = lr / q
        peak = max(peak, gamma)
        v = (1 - q) * u + q * y - gamma * (gradient(y) + c)
        w = matrix(round) @ v
        c = c + strength * (v - w) / peak
        u = torch.stack([prox(row, gamma) for row in w])
        z = z + q * gamma / peak * ((w - u) / gamma - z)
        x = (1 - q) * x + q * u
        y = (1 - tau) * x + tau * u
        yield y, torch.stack([prox(row, peak) for row in x + peak * z])


def soft_threshold(weight):
    return lambda v, step: v.sign() * (v.abs() - step * weight).clamp(min=0)


def shrink_rows(weight, rows):
    def prox(v, step):
        groups = v.view(rows, -1)
        norms = groups.norm(dim=1, keepdim=True)
        return torch.where(norms > step * weight, groups * (1 - step * weight / norms), 0).flatten()

    return prox


def clip(lower, upper):
    return lambda v, step: v.clamp(lower, upper)


def lazy(matrix):
    """The mixing matrix with its spectrum moved into [0, 1]."""
    low = torch.linalg.eigvalsh(matrix)[0]
    return (matrix - low * torch.eye(len(matrix), dtype=matrix.dtype)) / (1 - low)
