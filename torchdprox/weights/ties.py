"""Which of the layers that share a weight says where its neurons and inputs are."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from torch import nn

from torchdprox import prox
from torchdprox.prox import arguments
from torchdprox.prox.pruner import Pruner
from torchdprox.weights.catalogue import Slot
from torchdprox.weights.placement import named_terms


class Decision(NamedTuple):
    """The user of a weight whose axes hold, and the names of those that are then served badly."""

    slot: Slot
    overruled: list[str]


def decide(
    operator: prox.Operator | None, chosen: Sequence[Slot], users: Sequence[Slot]
) -> Decision:
    """Choose whose axes a named `dim` means.

    Args:
        operator: What is to act on the weight.
        chosen: The users of the weight that the operator was asked for.
        users: All of them.
    """
    terms = named_terms(operator)
    if not terms:
        return Decision(chosen[0], [])
    if all(map(_is_n_of_m, terms)):
        # The pattern is there to speed up a product. A lookup has no use for it.
        chosen = _multiplying(chosen) or _multiplying(users) or chosen
        slot = chosen[0]
    elif any(map(_looks_up, chosen)):
        # Rows of a table are tokens, which a model cannot do without. Take its columns.
        dim = terms[0].dim
        by_column = (s for s in chosen if arguments.axis(dim, transposed=s.transposed) == 1)
        slot = next(by_column, chosen[0])
    else:
        slot = chosen[0]
    return Decision(slot, [other.name for other in chosen if other.transposed != slot.transposed])


def _is_n_of_m(term: prox.Operator) -> bool:
    if isinstance(term, Pruner):
        return not term.whole_slices
    return isinstance(term, prox.NMSparsity)


def _looks_up(slot: Slot) -> bool:
    return isinstance(slot.layer, (nn.Embedding, nn.EmbeddingBag))


def _multiplying(slots: Sequence[Slot]) -> list[Slot]:
    return [slot for slot in slots if not _looks_up(slot)]
