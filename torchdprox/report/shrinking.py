"""What `shrink` did to a model."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class ShrinkReport:
    """What `shrink` removed, and what it left and why. It prints as a summary.

    Attributes:
        before: The number of entries in the model's parameters.
        after: That number in the shrunk model.
        resized: The old and the new shape of each parameter that changed, by name.
        left: For each layer that still has dead units, how many and why, by name.
        assumed: What must hold of inputs unlike the example, one line for each layer concerned.
        config_problem: Why a Hugging Face model's config cannot hold its new sizes, so that
            `from_pretrained` will not open it. Otherwise None.
    """

    before: int
    after: int
    resized: dict[str, tuple[tuple[int, ...], tuple[int, ...]]]
    left: dict[str, str]
    assumed: tuple[str, ...] = ()
    config_problem: str | None = None

    def __repr__(self) -> str:
        lines = [f"{self.before:,} parameters -> {self.after:,}"]
        for name, shapes in self.resized.items():
            if len(shapes[0]) > 1:
                lines.append(f"  {name}: " + " -> ".join("x".join(map(str, s)) for s in shapes))
        if self.left:
            lines += ["left:", *(f"  {name}: {reason}" for name, reason in self.left.items())]
        if self.assumed:
            lines += ["assumed:", *(f"  {line}" for line in self.assumed)]
        if self.config_problem is not None:
            lines.append(f"from_pretrained will not open it: {self.config_problem}")
        return "\n".join(lines)
