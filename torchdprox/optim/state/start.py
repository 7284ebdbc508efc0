"""Puts all workers at one starting point, or each at its own when a run resumes."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdprox._shards import local
from torchdprox.gossip.communicator import Communicator
from torchdprox.optim.engine.bucket import by_worker
from torchdprox.optim.engine.discovery import Owners
from torchdprox.optim.engine.parameters import (
    PLAIN_MODEL_FIX,
    Group,
    checksum,
    labelled,
    require_values,
)
from torchdprox.replicas import Replicas


def synchronise(
    params: Sequence[Tensor], communicator: Communicator, owners: Owners
) -> dict[Tensor, Tensor]:
    """Give every worker the weights of worker 0, and return the values that this replaced."""
    if communicator.size == 1:
        return {}
    shared = {}
    for param in params:
        require_values(param)
        if (own := local(param)).numel():
            message = by_worker(param, communicator).clone(memory_format=torch.contiguous_format)
            communicator.broadcast(message)
            if not torch.equal(message.view(own.shape), own):
                shared[param] = message.view(own.shape)
    if shared and communicator.rank is None:
        _refuse_plain_model(set(shared), communicator.size, owners)
    replaced = {param: local(param).to("cpu", copy=True) for param in shared}
    for param, value in shared.items():
        local(param).copy_(value)
    return replaced


def _refuse_plain_model(params: set[Tensor], size: int, owners: Owners) -> None:
    """A plain layer of width m passes for m workers, except that its rows differ."""
    modules = [module for module in owners.found() if not params.isdisjoint(module.parameters())]
    if modules and not any(isinstance(module, Replicas) for module in modules):
        raise ValueError(
            f"The parameters look like a plain model's: their {size} slices differ, but all "
            "workers start from one point. " + PLAIN_MODEL_FIX.format(size=size)
        )


class Resume:
    """Sees to it that a resumed worker has the weights that belong to its state.

    Attributes:
        replaced: What `synchronise` overwrote, until the optimizer is first used.
        given: The indices of the parameters whose saved weights the user had put there.
    """

    def __init__(self, communicator: Communicator) -> None:
        self.replaced: dict[Tensor, Tensor] = {}
        self.given: list[int] = []
        self._communicator = communicator
        self._expected: dict[Tensor, int] = {}

    @property
    def pending(self) -> bool:
        return bool(self._expected)

    def expect(self, checksums: dict[Tensor, int], given: list[int]) -> None:
        """Note the saved weights. Any that were loaded before the optimizer was built come back."""
        for param, before in self.replaced.items():
            if checksum(before) == checksums.get(param):
                local(param).copy_(before)
        self._expected, self.given = checksums, given

    def verify(self, groups: Sequence[Group]) -> dict[Tensor, bool]:
        """Return whether the weights of each loaded parameter are the user's own.

        Raises if a rank is about to continue from other weights than it saved.
        """
        rank = self._communicator.rank if self._communicator.size > 1 else None
        given = {}
        for index, (label, param, _) in enumerate(labelled(groups) if self._expected else ()):
            differs = param in self._expected and checksum(param) != self._expected[param]
            given[param] = differs or index in self.given
            if differs and rank is not None:
                raise RuntimeError(
                    f"On rank {rank}, {label} does not hold the weights that were saved with "
                    "the optimizer's state. Each rank's weights differ, so save and load the model "
                    "for each rank too, as torchdprox.checkpoint does; with "
                    "torch.distributed.checkpoint, put the rank into the model's key. To change "
                    "weights on purpose, do so after the first step."
                )
        self.replaced, self._expected, self.given = {}, {}, []
        return given
