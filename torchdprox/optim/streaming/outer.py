"""The options of a parameter's outer step: its group's, the optimizer's, or those of its kind."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchdprox._checks import number
from torchdprox.replicas.module import Replicas, stacked_model
from torchdprox.weights.axes import CONVOLUTIONS, TRANSPOSED_CONVOLUTIONS

NAMES = ("flatten", "outer_lr", "outer_momentum")
_LORA = re.compile(r"(^|\.)lora_?(embedding_)?(a|b|down|up)(\.|$)", re.IGNORECASE)


class Outer(NamedTuple):
    """Where local steps solve a direction outright, stability needs lr (1 + 2β)/(1 + β) < 2."""

    flatten: bool = True
    outer_lr: float = 1.4
    outer_momentum: float = 0.5
    damps: bool = True  # Moves that swing back and forth are only averaged.
    stacked: bool = False  # The first axis counts matrices.

    def under(self, *layers: Mapping[str, Any]) -> Outer:
        """Apply the user's options, of which later ones take precedence."""
        given = {name: value for options in layers for name, value in checked(options).items()}
        return self._replace(**given, damps="outer_lr" not in given)


_EMBEDDING = Outer(flatten=False)  # Its rows are separate vectors, and most are seldom used.
_EXPERTS = Outer(stacked=True)
_ADAPTER = Outer(outer_lr=1.3, outer_momentum=0.0)  # The gains of its two factors multiply.
PRUNED_LR = 1.0  # Sparse runs want a high inner rate, which leaves less room for the outer one.


def checked(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the outer options that are set."""
    given = {name: options[name] for name in NAMES if options.get(name) is not None}
    if "flatten" in given:
        given["flatten"] = bool(given["flatten"])
    if "outer_lr" in given:
        given["outer_lr"] = number(given["outer_lr"], "outer_lr", positive=True)
    if "outer_momentum" in given:
        given["outer_momentum"] = number(given["outer_momentum"], "outer_momentum", below=1)
    return given


def defaults(models: Iterable[nn.Module], worker_axes: int) -> dict[Tensor, Outer]:
    """Return those of the models' embeddings, experts and adapters."""
    found: dict[Tensor, Outer] = {}
    for model in models:
        layers = [stacked_model(m) if isinstance(m, Replicas) else m for m in model.modules()]
        found |= {p: _EXPERTS for p in model.parameters() if p.ndim == worker_axes + 3}
        for layer in layers:
            if isinstance(layer, (*CONVOLUTIONS, *TRANSPOSED_CONVOLUTIONS)):
                found |= dict.fromkeys(layer.parameters(), Outer())
            elif isinstance(layer, nn.Embedding | nn.EmbeddingBag):
                found |= dict.fromkeys(layer.parameters(), _EMBEDDING)
        factors: list[Tensor] = [p for name, p in model.named_parameters() if _LORA.search(name)]
        factors += [p for layer in layers for p in _low_rank_factors(layer, worker_axes)]
        found |= dict.fromkeys(factors, _ADAPTER)
    return found


def _low_rank_factors(layer: nn.Module, worker_axes: int) -> Iterator[Tensor]:
    """Yield a layer's only two trained matrices, if their product is shaped like a frozen one."""
    sides = {p: sorted(p.shape[worker_axes:]) for p in layer.parameters()}
    trained = [p for p in sides if p.requires_grad and len(sides[p]) == 2]
    if len(trained) == 2:
        (rank, inputs), (other_rank, outputs) = (sides[p] for p in trained)
        frozen = [shape for p, shape in sides.items() if not p.requires_grad]
        if rank == other_rank < min(inputs, outputs) and sorted([inputs, outputs]) in frozen:
            yield from trained
