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


def fitted(piece, levels):
    """For a piece of at most 256 entries, which is one block."""
    if not piece.any():
        return piece
    top, x = levels // 2, piece / piece.abs().max()
    step = {3: 1.2, 5: 0.84}[levels] * x[x != 0].square().mean().sqrt()
    for _ in range(2):
        k = (x / step.float().bfloat16().item()).round().clamp(-top, top)
        step = x @ k / (k @ k)
    return k * (piece @ piece / (piece @ k)).float().bfloat16().item()


def flattened(d, lengths=None):
    """Newton–Schulz acts on each singular value by itself. `lengths` cut the rows into blocks."""
    if d.ndim < 2 or not d.any():
        return d
    parts = []
    for part in (d / d.norm()).split(lengths or len(d)):
        u, s, vh = torch.linalg.svd(part, full_matrices=False)
        for _ in range(5):
            s = 3.4445 * s - 4.775 * s**3 + 2.0315 * s**5
        parts.append(u * s @ vh)
    o = torch.cat(parts)
    o = o * (d * o).sum() / o.square().sum()
    return 0.85 * o.clamp(-6 * d.abs(), 6 * d.abs()) + 0.15 * d


def streaming_steps(start, targets, make_inner, delay, quantised, l1, weights):
    """Yield the weights after each step of `Streaming` on ½‖x − target‖², with its defaults.

    Each tensor is a fragment, and its size a multiple of the number of workers. The model is so
    small that each entry has its own precision.
    """
    every, m, weights = len(start), len(targets[0]), weights / weights.mean()
    x = [a.expand(m, *a.shape).clone() for a in start]
    inner, a, flights, at_anchor = make_inner(x), list(start), {}, {}
    c = [torch.zeros_like(rows) for rows in x]
    velocity, z, error = ([torch.zeros_like(t) for t in start] for _ in range(3))
    squares, step_sums = torch.zeros(every, 3).double(), torch.zeros(every, 2)
    gains, levels, damping = ([0] * every for _ in range(3))
    is_adam = isinstance(inner, torch.optim.Adam)

    def quantise(values, count):
        pieces = [fitted(piece, count) for piece in values.reshape(m, -1)]
        return torch.stack(pieces).view(values.shape) if quantised else values

    def median_square(rows):
        sums = rows.flatten(1).square().sum(1)
        return sums[sums > 0].median() if sums.any() else sums[0]

    def each(factors, rows):
        return torch.stack([factor * row for factor, row in zip(factors, rows, strict=True)])

    for step in itertools.count(1):
        g = [x[f] - targets[f] + c[f] + z[f] for f in range(every)]
        for rows, gradient in zip(x, g, strict=True):
            rows.grad = gradient.clone()
        inner.step()
        at_anchor[(step - delay - 2) % every] = g[(step - delay - 2) % every]

        f = (step - 1) % every
        moves, p, level = a[f] - x[f], torch.ones_like(x[f]), 0
        if is_adam:
            p = (inner.state[x[f]]["exp_avg_sq"] / (1 - 0.999**step)).sqrt()
            p = p / (moves.abs() / 4).clamp(min=inner.defaults["lr"] * min(step, every))
            means = p.flatten(1).mean(1)
            p = each((2 * levels[f] / means).clamp(max=1), p) if levels[f] else p
            p, level = 2 ** ((3 * p.log2()).round() / 3), means.median()
        norms = moves.flatten(1).norm(dim=1)
        rms_g, rms_q, rms_c = squares[f].sqrt().tolist()
        median = max(norms.median(), 0.5 * rms_c * rms_q / rms_g if rms_g else 0)
        shares = (2 * median / norms).clamp(max=1)
        q, p = torch.stack([quantise(move, 3) for move in moves]), each(shares, p)
        total, weight = each(weights, p * q).mean(0), each(weights, p).mean(0)
        d = quantise((total + (error[f] / gains[f] if gains[f] else 0)) / weight, 5)
        seen = torch.stack([median_square(rows) for rows in (at_anchor.get(f, g[f]), moves, c[f])])
        kept = (shares * weights).mean()
        flights[step + delay] = step, f, p * (d - q), total - weight * d, kept * d, seen, level

        if step in flights:
            left, f, change, rounding, d, seen, levels[f] = flights.pop(step)
            squares[f] += 0.2 * (seen - squares[f])
            rms_g, rms_q, rms_c = squares[f].sqrt().tolist()
            kappa = min(0.15, max(0.1 * rms_c / rms_g, 0.01, 0.15 * 0.85 ** (left // every)))
            gains[f] = 0.08 if is_adam else kappa * rms_g / rms_q
            c[f] += gains[f] * change
            error[f] += gains[f] * rounding

            cosine = torch.cosine_similarity(d.flatten(), velocity[f].flatten(), 0, 1e-300).item()
            damping[f] = max(0.9 * damping[f], min(1, (-cosine - 0.2) / 0.4))
            velocity[f] = 0.5 * (1 - damping[f]) * velocity[f] + d
            u = flattened(d + 0.5 * velocity[f])
            w = a[f] - (1 - damping[f]) * 1.4 * u - damping[f] * d
            step_sums[f] += torch.stack([seen[1] * (2.8 / every) ** 2, seen[0]])
            gamma = every * (step // every) * (step_sums[f, 0] / step_sums[f, 1]).sqrt().item()
            gamma = 2.0 ** round(math.log2(gamma)) if gamma else 0
            w = w + gamma * z[f]
            a[f] = soft_threshold(l1)(w, gamma)
            z[f] = (w - a[f]) / gamma if gamma else z[f]
            x[f].copy_(a[f])
        yield x
