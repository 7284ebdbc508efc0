"""Slow, literal transcriptions that share no code with the package."""

import itertools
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


def two_bits(piece):
    """For a piece of at most 256 entries, which is one block."""
    rms = piece.square().mean().sqrt().float().bfloat16().to(piece)
    size = torch.where(piece.abs() > 0.9816 * rms, 1.51 * rms, 0.4528 * rms)
    return torch.where(piece < 0, -size, size)


def flattened(d):
    """Newton–Schulz acts on each singular value by itself."""
    if d.ndim < 2:
        return d
    u, values, vh = torch.linalg.svd(d, full_matrices=False)
    s = values / values.norm()
    for _ in range(5):
        s = 3.4445 * s - 4.775 * s**3 + 2.0315 * s**5
    return u * (s * (values @ s) / (s @ s)) @ vh


def streaming_steps(start, targets, make_inner, delay, quantised, l1):
    """Yield the weights after each step of `Streaming` on ½‖x − target‖², with its defaults.

    Each tensor is a fragment, and its size a multiple of the number of workers.
    """
    every, m = len(start), len(targets[0])
    x = [a.expand(m, *a.shape).clone() for a in start]
    inner, a, flights, at_anchor = make_inner(x), list(start), {}, {}
    c = [torch.zeros_like(rows) for rows in x]
    velocity, z, error = ([torch.zeros_like(t) for t in start] for _ in range(3))
    squares, gains, step_sums = torch.zeros(every, 3).double(), [0] * every, torch.zeros(every, 2)

    def quantise(values, sign):
        pieces = [sign * two_bits(sign * piece) for piece in values.reshape(m, -1)]
        return torch.stack(pieces).view(values.shape) if quantised else values

    def median_square(rows):
        sums = rows.flatten(1).square().sum(1)
        return sums[sums > 0].median() if sums.any() else sums[0]

    for step in itertools.count(1):
        g = [x[f] - targets[f] + c[f] + z[f] for f in range(every)]
        for rows, gradient in zip(x, g, strict=True):
            rows.grad = gradient.clone()
        inner.step()
        at_anchor[(step - delay - 2) % every] = g[(step - delay - 2) % every]

        f, sign = (step - 1) % every, (-1) ** (step // every)
        moves = a[f] - x[f]
        norms = moves.flatten(1).norm(dim=1)
        rms_g, rms_q, rms_c = squares[f].sqrt().tolist()
        median = max(norms.quantile(0.5), 0.5 * rms_c * rms_q / rms_g if rms_g else 0)
        shares = (2 * median / norms).clamp(max=1)
        q = torch.stack([s * quantise(move, sign) for s, move in zip(shares, moves, strict=True)])
        d = quantise(q.mean(0) + (error[f] / gains[f] if gains[f] else 0), sign)
        seen = torch.stack([median_square(rows) for rows in (at_anchor.get(f, g[f]), moves, c[f])])
        flights[step + delay] = step, f, q, d, seen, shares / shares.mean()

        if step in flights:
            left, f, q, d, seen, weights = flights.pop(step)
            squares[f] += 0.2 * (seen - squares[f])
            rms_g, rms_q, rms_c = squares[f].sqrt().tolist()
            kappa = min(0.15, max(0.1 * rms_c / rms_g, 0.01, 0.15 * 0.85 ** (left // every)))
            gains[f] = kappa * rms_g / rms_q
            c[f] += gains[f] * (torch.stack([weight * d for weight in weights]) - q)
            error[f] += gains[f] * (q.mean(0) - d)

            u = flattened(d)
            velocity[f] = 0.5 * velocity[f] + u
            w = a[f] - 1.5 * (u + 0.5 * velocity[f])
            step_sums[f] += torch.stack([seen[1] * (3 / every) ** 2, seen[0]])
            gamma = every * (step // every) * (step_sums[f, 0] / step_sums[f, 1]).sqrt().item()
            gamma = 2.0 ** round(math.log2(gamma)) if gamma else 0
            w = w + gamma * z[f]
            a[f] = soft_threshold(l1)(w, gamma)
            z[f] = (w - a[f]) / gamma if gamma else z[f]
            x[f].copy_(a[f])
        yield x
