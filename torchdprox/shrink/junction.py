"""Removing the units between one layer and the next."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor, fx, nn
from torch.nn import functional as F

from torchdprox.shrink import layers, operations
from torchdprox.shrink.layers import Axis, Role
from torchdprox.shrink.operations import Kind
from torchdprox.weights.axes import used

# A unit's output is its value times a spatial pattern. Patterns with a positive number are the
# ones that a padded average pooling leaves, and are equal where their numbers are.
_VARIES, _UNIFORM = -1, 0


class Junction:
    """A layer that produces units, the operations on them, and the layer that reads them."""

    def __init__(self, model: nn.Module, nodes: list[fx.Node]) -> None:
        self.model = model
        self.nodes = nodes
        self.producer = operations.module_of(model, nodes[0])
        self.reader = operations.module_of(model, nodes[-1])
        self.steps = [(node, *operations.classify(model, node)) for node in nodes[1:-1]]
        self.width = self.reader.weight.shape[1]
        self.spread = self.width // len(self.producer.weight)  # The reader's inputs per unit.
        self.flattened_at = len(self.steps)
        self.obstacle = self._find_obstacle()
        self.folded = False  # Whether the reader was rewritten to do without a constant unit.

    def prune(self) -> bool:
        """Remove the constant and the unread units. Return whether anything changed."""
        if self.obstacle is not None:
            return False
        before = self._progress()
        self._fold_constants()
        keep = used(self.reader.weight, 1)[self._inputs_by_unit()].any(1)
        if not keep.any():
            # Layers cannot be empty. Keep one unit, cut off so that those before it can go.
            self.producer.weight.zero_()
            keep[0] = True
        if not keep.all():
            self._resize(keep)
        return self._progress() != before

    def refusal(self) -> ValueError | None:
        full = used(self.producer.weight, 0).all() and used(self.reader.weight, 1).all()
        if self.obstacle is not None and not full:
            return ValueError(
                f"Cannot remove units between {self.nodes[0].target!r} and "
                f"{self.nodes[-1].target!r}: {operations.describe(self.model, self.obstacle)} is "
                "not known to treat each unit on its own. Leave these layers unpenalised, or use "
                "only activations, BatchNorm, pooling, dropout and flattening between them."
            )
        return None

    def update_reshape(self) -> bool:
        """Correct a width that `forward` spells out. Return whether there was one to correct."""
        width, changed = self.reader.weight.shape[1], False
        for node, kind, _ in self.steps:
            if kind is Kind.RESHAPE and width != self.width and _new_shape(node)[1] != -1:
                node.args, changed = (node.args[0], (_new_shape(node)[0], width)), True
        return changed

    def _find_obstacle(self) -> fx.Node | None:
        """The first operation that may mix units, if any. Also finds where they are flattened."""
        axes, width = self.producer.weight.dim() - 2, len(self.producer.weight)
        for index, (node, kind, needed) in enumerate(self.steps):
            module = operations.module_of(self.model, node)
            if kind in (Kind.FLATTEN, Kind.RESHAPE):
                fits = self._flattens(node, kind)
                axes, width = 0, self.width
                self.flattened_at = min(self.flattened_at, index)
            elif kind is Kind.MEAN:
                dims = np.ravel(operations.option(self.model, node, "dim", 1, None) or 0)
                fits = all(isinstance(d, np.integer) and d % (axes + 2) >= 2 for d in dims)
                axes -= 0 if operations.option(self.model, node, "keepdim", 2, False) else len(dims)
            elif kind in (Kind.MAX_POOL, Kind.AVERAGE):
                fits = needed == axes
            elif kind is Kind.BATCH_NORM:
                fits = module.num_features == width and (needed <= 1 or needed == axes)
            elif isinstance(module, nn.PReLU):
                fits = module.num_parameters in (1, width)
            else:
                fits = kind is not Kind.UNKNOWN
            if not fits:
                return node
        lines_up = width == self.width == self.spread * len(self.producer.weight)
        return None if lines_up and axes == self.reader.weight.dim() - 2 else self.nodes[-1]

    def _flattens(self, node: fx.Node, kind: Kind) -> bool:
        """Whether the node turns each sample into one row."""
        if kind is Kind.FLATTEN:
            start = operations.option(self.model, node, "start_dim", 1, 0)
            return (start, operations.option(self.model, node, "end_dim", 2, -1)) == (1, -1)
        shape = _new_shape(node)
        if len(shape) != 2:
            return False
        return operations.is_batch_size(shape[0]) or shape == (-1, self.width)

    def _owners(self) -> Tensor:
        """The unit behind each of the reader's inputs."""
        units = torch.arange(len(self.producer.weight), device=self.producer.weight.device)
        if isinstance(self.producer, nn.Linear):  # Its units lie along the last axis.
            return units.repeat(self.spread)
        return units.repeat_interleave(self.spread)

    def _inputs_by_unit(self) -> Tensor:
        return self._owners().argsort(stable=True).view(-1, self.spread)

    def _constants(self) -> tuple[Tensor, Tensor]:
        """The value and the pattern of each of the reader's inputs."""
        weight, bias = self.producer.weight, self.producer.bias
        value = weight.new_zeros(len(weight)) if bias is None else bias.clone()
        pattern = torch.where(used(weight, 0), _VARIES, _UNIFORM)
        for index, (node, kind, _) in enumerate(self.steps):
            if index == self.flattened_at:
                value, pattern = value[self._owners()], pattern[self._owners()]
            elif kind is Kind.BATCH_NORM:
                norm = operations.module_of(self.model, node)
                value = _normalise(norm, value)
                pattern[pattern > 0] = _VARIES
                if norm.weight is not None:
                    pattern[norm.weight == 0] = _UNIFORM
            elif kind in (Kind.RELU, Kind.ELEMENTWISE):
                value = operations.apply(self.model, node, value[None])[0]
                if kind is Kind.ELEMENTWISE:  # Only ReLU commutes with a non-negative pattern.
                    pattern[pattern > 0] = _VARIES
            elif kind is Kind.MAX_POOL:
                pattern[(pattern > 0) & (value < 0)] = _VARIES
            elif kind is Kind.AVERAGE and operations.changes_borders(self.model, node):
                pattern[pattern == _UNIFORM] = index + 1
            pattern[(pattern > 0) & (value == 0)] = _UNIFORM
        return value, pattern

    def _fold_constants(self) -> None:
        """Rewrite the reader so that it reads as few constant units as possible."""
        value, pattern = self._constants()
        weight, inputs = self.reader.weight, self._inputs_by_unit()
        for number in pattern[pattern != _VARIES].unique().tolist():
            columns = inputs[(pattern[inputs] == number).all(1)]
            values = value[columns]
            scale = values.view(*values.shape, *[1] * (weight.dim() - 2))
            effect = (weight[:, columns] * scale).sum(1)
            self.folded |= bool(weight[:, columns].any())
            weight[:, columns] = 0
            if not effect.any():
                continue
            if number == _UNIFORM and layers.turns_constants_into_bias(self.reader):
                layers.add_to_bias(self.reader, effect.flatten(1).sum(1))
            else:
                # These units are multiples of each other, so the largest can stand for them all.
                largest = values[:, 0].abs().argmax()
                weight[:, columns[largest]] = effect / values[largest, 0]

    def _resize(self, keep: Tensor) -> None:
        inputs = keep[self._owners()]
        for index, (node, _, _) in enumerate(self.steps):
            module = operations.module_of(self.model, node)
            kept = inputs if index > self.flattened_at else keep
            if layers.is_per_channel(module) and getattr(module, "num_parameters", None) != 1:
                Axis(module, Role.CHANNELS).cut(kept)
        Axis(self.producer, Role.NEURONS).cut(keep)
        Axis(self.reader, Role.INPUTS).cut(inputs)

    def _progress(self) -> list[int]:
        weights = (self.producer.weight, self.reader.weight)
        return [len(weights[0]), *(int(weight.count_nonzero()) for weight in weights)]


def _new_shape(node: fx.Node) -> tuple[Any, ...]:
    shape = node.args[1:]
    return tuple(shape[0]) if len(shape) == 1 and isinstance(shape[0], (tuple, list)) else shape


def _normalise(norm: Any, value: Tensor) -> Tensor:
    """What a BatchNorm in eval mode makes of one constant per feature."""
    mean, variance = norm.running_mean, norm.running_var
    if mean is None:  # It uses the batch's own mean, which is the constant itself.
        mean, variance = value, torch.ones_like(value)
    return F.batch_norm(value[None], mean, variance, norm.weight, norm.bias, eps=norm.eps)[0]
