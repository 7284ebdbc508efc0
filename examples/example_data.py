"""The data of the examples: a file that you pass, or else a data set that ships in a package."""

from __future__ import annotations

import codecs
import gzip
import math
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import Tensor

import torchdprox as tdp

if TYPE_CHECKING:
    from torch_geometric.data import Data


def load_images(mnist: Path | None) -> tuple[Tensor, Tensor]:
    """Images of shape (n, 1, side, side) with pixels in [0, 1], and their labels.

    `mnist` is a CSV file, gzipped or not, with 784 pixels and then the label in each row.
    """
    if mnist is None:
        print("No --mnist file given: using scikit-learn's 8×8 digits.")
        pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    else:
        table = read_table(mnist, 785, "784 pixels, then the label")
        pixels, labels = table[:, :-1], table[:, -1]
        if labels.unique().tolist() != list(range(10)):
            raise ValueError(
                f"The last column of {mnist} must hold the labels 0 to 9, each at least once. "
                "If the label comes first, move it to the end."
            )
    side = math.isqrt(pixels.shape[1])
    return (pixels / pixels.max()).float().view(-1, 1, side, side), labels.long()


def split(labels: Tensor, workers: int) -> tuple[Tensor, Tensor]:
    """Row indices: equal shards sorted by label, (workers, rows), and a random fifth to test on."""
    order = torch.randperm(len(labels))
    size = len(labels) * 4 // 5 // workers * workers
    train, test = order[:size], order[size:]
    return train[torch.stack(tdp.data.split_by_label(labels[train], workers))], test


def draw(shards: Tensor, batch: int) -> Tensor:
    """A random batch of row indices from each worker's shard."""
    return shards.gather(1, torch.randint(shards.shape[1], (len(shards), batch)))


def load_graph(cora: Path | None) -> Data:
    """An undirected graph with features `x` and labels `y`.

    `cora` is an .npz file as in github.com/shchur/gnn-benchmark: the CSR arrays `adj_*` and
    `attr_*`, and `labels`.
    """
    from torch_geometric.data import Data
    from torch_geometric.datasets import KarateClub
    from torch_geometric.utils import to_undirected

    if cora is None:
        print("No --cora file given: using Zachary's karate club, with one feature per member.")
        return KarateClub()[0]
    try:
        with np.load(cora) as arrays:
            features, adjacency = (_dense(arrays, name) for name in ("attr", "adj"))
            labels = torch.tensor(arrays["labels"]).long()
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{cora} must be an .npz file with the CSR arrays adj_* and attr_*, and labels. "
            "Take cora.npz from github.com/shchur/gnn-benchmark."
        ) from error
    return Data(x=features, y=labels, edge_index=to_undirected(adjacency.nonzero().T))


def load_positions(path: Path | None) -> Tensor:
    """The sensors' coordinates in metres, from a file with an id, x and y in each row."""
    if path is None:
        print("No --positions file given: placing 24 sensors at random in a 40 m square.")
        return 40 * torch.rand(24, 2, dtype=torch.float64)
    return read_table(path, 3, "an id, x and y, with decimal points")[:, 1:]


def read_table(path: Path, columns: int, layout: str) -> Tensor:
    """Read numbers set apart by commas, semicolons or spaces, below any lines of headings."""
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        raw = gzip.decompress(raw)
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    rows: list[np.ndarray] = []
    for number, line in enumerate(text.splitlines(), start=1):
        fields = re.findall(r"""[^,;"'\s]+""", line.partition("#")[0])
        is_heading = not rows and not any(map(_is_number, fields[:1] + fields[columns - 1 :]))
        if not fields or is_heading:
            continue
        if len(fields) != columns or not all(map(_is_number, fields)):
            raise ValueError(
                f"Line {number} of {path} must hold {columns} numbers ({layout}), "
                f"but has {len(fields)} fields and starts with {line[:40]!r}."
            )
        rows.append(np.array(fields, dtype=np.float64))
    if not rows:
        raise ValueError(f"{path} has no rows of numbers. Each row must hold {layout}.")
    return torch.from_numpy(np.stack(rows))


def _is_number(field: str) -> bool:
    try:
        return math.isfinite(float(field))
    except ValueError:
        return False


def _dense(arrays: np.lib.npyio.NpzFile, name: str) -> Tensor:
    matrix = np.zeros(arrays[f"{name}_shape"], dtype=np.float32)
    rows = np.repeat(np.arange(len(matrix)), np.diff(arrays[f"{name}_indptr"]))
    matrix[rows, arrays[f"{name}_indices"]] = arrays[f"{name}_data"]
    return torch.from_numpy(matrix)
