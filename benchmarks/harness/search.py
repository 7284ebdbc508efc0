"""Tunes a setting, and keeps the results of runs."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

Setting = dict[str, Any]


def descend(
    loss: Callable[[Setting], float], start: Setting, axes: Mapping[str, Sequence]
) -> Setting:
    """Move to a better neighbour along any axis, until there is none."""
    for name, values in axes.items():
        place = values.index(start[name])
        for value in [*values[place + 1 : place + 2], *values[max(0, place - 1) : place]]:
            if loss(neighbour := start | {name: value}) < loss(start):
                return descend(loss, neighbour, axes)
    return start


class Cache:
    """Nothing is computed twice: in this process, and with a `folder` in any later one."""

    def __init__(self, folder: Path | str | None) -> None:
        self._folder = None if folder is None else Path(folder)
        self._known: dict[str, Any] = {}
        for file in self._folder.glob("*.json") if self._folder else ():
            self._known[file.stem] = json.loads(file.read_text())

    def get(self, name: str, task: object, compute: Callable[[], Any]) -> Any:
        """The task and the result are plain data."""
        key = f"{name}-{digest(task)}"
        if key not in self._known:
            self._known[key] = compute()
            if self._folder:
                self._folder.mkdir(parents=True, exist_ok=True)
                (self._folder / f"{key}.json").write_text(json.dumps(self._known[key]))
        return self._known[key]


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
