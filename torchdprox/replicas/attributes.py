"""What a forward pass leaves in a module's plain attributes, such as a cached graph."""

from __future__ import annotations

import copy
import weakref
from typing import Any

from torch import Tensor, nn

from torchdprox.replicas.nested import CONSTANTS, leaves, map_leaves

Changes = dict[tuple[str, str], Any]
"""Values by module path and attribute name."""

_BOOKKEEPING = frozenset(vars(nn.Module()))
_CONTAINERS = (list, dict, set)


class Snapshot:
    """The plain attributes of a model at one moment."""

    def __init__(self, model: nn.Module) -> None:
        self._attributes = {path: vars(module) for path, module in model.named_modules()}
        self._saved = self._current()
        self._contents = {
            key: copy.copy(value)
            for key, value in self._saved.items()
            if isinstance(value, _CONTAINERS)
        }

    def changes(self) -> Changes:
        """The attributes that were assigned or filled since."""
        return {
            key: copy.copy(value) if isinstance(value, _CONTAINERS) else value
            for key, value in self._current().items()
            if key not in self._saved
            or value is not self._saved[key]
            or (key in self._contents and not _same_items(value, self._contents[key]))
        }

    def apply(self, changes: Changes) -> None:
        for (path, name), value in changes.items():
            self._attributes[path][name] = value

    def restore(self) -> None:
        for key in self.changes():
            path, name = key
            if key not in self._saved:
                del self._attributes[path][name]
                continue
            value = self._attributes[path][name] = self._saved[key]
            if key in self._contents:
                value.clear()
                (value.extend if isinstance(value, list) else value.update)(self._contents[key])

    def _current(self) -> Changes:
        return {
            (path, name): value
            for path, attributes in self._attributes.items()
            for name, value in attributes.items()
            if name not in _BOOKKEEPING
        }


def holds_data(changes: Changes) -> bool:
    """Whether any of the values could differ between workers."""
    return not all(isinstance(leaf, CONSTANTS) for leaf in leaves(list(changes.values())))


def portable(changes: Changes) -> Changes:
    """The changes in a form that can be copied and pickled."""
    return {
        key: map_leaves(lambda leaf: leaf.detach() if isinstance(leaf, Tensor) else leaf, value)
        for key, value in changes.items()
        # Recurrent layers keep weak references to their weights, and renew them when stale.
        if not any(isinstance(leaf, weakref.ref) for leaf in leaves(value))
    }


def _same_items(first: Any, second: Any) -> bool:
    if isinstance(first, set):
        return first == second
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(first[key] is second[key] for key in first)
    return len(first) == len(second) and all(a is b for a, b in zip(first, second, strict=True))
