"""Counting a model's exact zeros, layer by layer."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor, nn

from torchdprox.groups import catalogue


@dataclass(frozen=True)
class LayerSparsity:
    """The exact zeros of one weight.

    Attributes:
        name: The parameter's name.
        shape: Its shape, for one worker.
        size: The number of entries.
        zeros: The number of entries that are exactly zero.
        dead_rows: Indices along axis 0 that hold only zeros: neurons or filters.
        dead_columns: Indices along axis 1 that hold only zeros: input features or channels.
    """

    name: str
    shape: tuple[int, ...]
    size: int
    zeros: int
    dead_rows: int
    dead_columns: int

    @property
    def fraction(self) -> float:
        """The share of entries that are zero."""
        return self.zeros / max(self.size, 1)


@dataclass(frozen=True, repr=False)
class SparsityReport:
    """The exact zeros of a model. It prints as a table, and `report["fc1"]` gives one layer."""

    layers: tuple[LayerSparsity, ...]

    @property
    def size(self) -> int:
        """The number of entries in all weights."""
        return sum(layer.size for layer in self.layers)

    @property
    def zeros(self) -> int:
        """The number of those that are exactly zero."""
        return sum(layer.zeros for layer in self.layers)

    @property
    def fraction(self) -> float:
        """The share of entries that are zero."""
        return self.zeros / max(self.size, 1)

    def __getitem__(self, name: str) -> LayerSparsity:
        for layer in self.layers:
            if layer.name in (name, f"{name}.weight"):
                return layer
        raise KeyError(f"No layer {name!r} among {[layer.name for layer in self.layers]}.")

    def __repr__(self) -> str:
        rows = [["layer", "shape", "size", "zeros", "sparsity", "dead rows", "dead columns"]]
        for layer in self.layers:
            counts = zip((layer.dead_rows, layer.dead_columns), layer.shape, strict=False)
            dead = [f"{count}/{total}" for count, total in counts]
            rows.append([layer.name, "x".join(map(str, layer.shape)), *_totals(layer), *dead])
        rows.append(["total", "", *_totals(self)])
        rows = [row + [""] * (len(rows[0]) - len(row)) for row in rows]
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        return "\n".join(
            "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
            for name, *cells in rows
        )


def sparsity(model: nn.Module, *, worker: int = 0) -> SparsityReport:
    """Count the exact zeros and the dead rows and columns of each weight.

    The weights are those that `param_groups` penalises, so biases and normalisation layers are
    left out; a model without such weights reports all its parameters. Call this after
    `optimizer.eval()` or `finalize()`: while training, the parameters hold a dense iterate.

    Args:
        model: A module or `Replicas`.
        worker: Which worker of `Replicas` to report.
    """
    return SparsityReport(
        tuple(
            LayerSparsity(
                name=name,
                shape=tuple(weight.shape),
                size=weight.numel(),
                zeros=int((weight == 0).sum()),
                dead_rows=_dead(weight, 0),
                dead_columns=_dead(weight, 1),
            )
            for name, weight in weights(model, worker).items()
        )
    )


def weights(model: nn.Module, worker: int) -> dict[str, Tensor]:
    """One worker's weights by name."""
    entries = catalogue(model)
    found = {}
    for entry in [entry for entry in entries if entry.is_weight] or entries:
        copies = entry.parameter.detach() if entry.stacked else entry.parameter.detach()[None]
        if not -len(copies) <= worker < len(copies):
            raise ValueError(f"There is no worker {worker}. Choose from 0 to {len(copies) - 1}.")
        found[entry.names[0]] = copies[worker]
    return found


def _dead(weight: Tensor, axis: int) -> int:
    if axis >= weight.dim():
        return 0
    return int((weight == 0).movedim(axis, 0).unsqueeze(-1).flatten(1).all(1).sum())


def _totals(counts: LayerSparsity | SparsityReport) -> list[str]:
    return [f"{counts.size:,}", f"{counts.zeros:,}", f"{counts.fraction:.1%}"]
