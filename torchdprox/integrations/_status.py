"""`optimizer.status()` for loggers, most of which take numbers only."""

from __future__ import annotations

from typing import Any

from torchdprox.optim.base import GossipOptimizer


class StatusLog:
    """Divides the status into numbers and names, and writes the names to TensorBoard as text."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self._written: dict[tuple[int, str], str] = {}

    @staticmethod
    def read(optimizer: GossipOptimizer) -> tuple[dict[str, float], dict[str, str]]:
        status = optimizer.status()
        names = {key: value for key, value in status.items() if isinstance(value, str)}
        return {key: value for key, value in status.items() if key not in names}, names

    def write_names(self, writer: Any, names: dict[str, str], step: int) -> None:
        """Write those that have changed, if the writer takes text as TensorBoard's does."""
        if not hasattr(writer, "add_text"):
            return
        for key, text in names.items():
            if self._written.get((id(writer), key), "") != text:
                writer.add_text(self._prefix + key, text or "none", step)
                self._written[id(writer), key] = text
