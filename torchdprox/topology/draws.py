"""Random draws that depend only on a key.

They come from SHAKE-128, which a standard fixes, so a seed gives the same graph on any machine
and under any version of torch or numpy. Checkpoints rely on that: do not change these functions.
"""

import hashlib
import math

import numpy as np


def uniform(count: int, key: str) -> np.ndarray:
    """Return the first `count` numbers in [0, 1) of the stream named `key`."""
    words = np.frombuffer(hashlib.shake_128(key.encode()).digest(8 * count), dtype="<u8")
    return (words >> np.uint64(11)) * 2.0**-53


def permutation(count: int, key: str) -> np.ndarray:
    """Return 0, …, count − 1 in random order."""
    return uniform(count, key).argsort(kind="stable")


def random_pairs(size: int, probability: float, key: str) -> tuple[np.ndarray, np.ndarray]:
    """Pick each pair of workers with `probability`, in time proportional to the pairs picked."""
    total = size * (size - 1) // 2
    if probability in (0, 1):
        picked = np.arange(total if probability else 0)
    else:
        count = int(total * probability + 4 * math.sqrt(total * probability)) + 4
        while True:
            # The numbers of pairs passed over between two picks are geometric.
            skips = np.log1p(-uniform(count, key)) / math.log1p(-probability)
            picked = (np.minimum(skips, total).astype(np.int64) + 1).cumsum() - 1
            if picked[-1] >= total:
                break
            count *= 2
        picked = picked[: picked.searchsorted(total)]
    row_starts = np.arange(size).cumsum()  # pair (i, j) with i < j is number j (j − 1) / 2 + i
    row = row_starts.searchsorted(picked, side="right") - 1
    return picked - row_starts[row], row + 1
