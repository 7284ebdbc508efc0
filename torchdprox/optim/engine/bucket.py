"""Parameters that are updated and sent as one flat matrix."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdprox._device import Scratch, copy_all
from torchdprox._kernels import Fusion, Native
from torchdprox._shards import is_sharded, local, local_gradient, on_whole
from torchdprox.gossip.communicator import Communicator
from torchdprox.optim.engine.parameters import Group
from torchdprox.optim.engine.slots import Slot
from torchdprox.prox import Operator
from torchdprox.prox.by_shape import operator_for


def working_dtype(param: Tensor) -> torch.dtype:
    """Half-precision parameters are updated in float32."""
    return torch.promote_types(param.dtype, torch.float32)


def by_worker(tensor: Tensor, communicator: Communicator) -> Tensor:
    """View a parameter-shaped tensor with a leading axis for this process's workers."""
    return tensor if communicator.rank is None else local(tensor).unsqueeze(0)


def present(rows: Tensor, communicator: Communicator) -> Tensor:
    """Leave out the rows of simulated workers that have left."""
    return rows if len(rows) <= communicator.topology.size else rows[list(communicator.members)]


def mean_over_workers(rows: Tensor, communicator: Communicator) -> Tensor:
    """Return the mean as one row. All workers call this together."""
    message = rows.clone(memory_format=torch.contiguous_format)
    if message.numel():
        communicator.average(message)
    return message[:1]


def apply_prox(param: Tensor, prox: Operator, rows: Tensor, steps: Sequence[float]) -> Tensor:
    """Return the prox of a parameter's rows, given one step or one for each worker."""
    prox, distinct = operator_for(param, prox), set(steps)
    if len(distinct) == 1:
        if prox.elementwise:
            return prox.stacked(rows, steps[0])
        return on_whole(param, lambda whole: prox.stacked(whole, steps[0]), rows)
    result = torch.empty_like(rows)
    for step in distinct:
        workers = [worker for worker, own in enumerate(steps) if own == step]
        result[workers] = prox.stacked(rows[workers], step)
    return result


class Bucket:
    """One large parameter or several small ones, of one group, dtype and device.

    Its matrices have a row for each worker in this process. A single contiguous parameter is
    used in place; anything else is copied in and out.

    Attributes:
        state: The rule's `State`, as matrices. The optimizer's state holds views of them.
        channel: Carries the bucket's weights, if the rule has opened one.
        tracked: Whether the rule needs to know of the user's edits; see `EditDetector`.
        watched: Whether delivery would also change the edited entries, so must know which.
        remembered: Whether the rule's `commit` takes the fingerprints, with the weights in cache.
        keeps_work: Whether `work` is one lasting buffer, or else a new one at each use.
        plain: Whether the parameters are dense, unsharded and laid out as `views` are.
    """

    def __init__(
        self,
        params: list[Tensor],
        group_index: int,
        group: Group,
        state: Any,
        communicator: Communicator,
        scratch: Scratch,
        fusion: Fusion,
        offload: bool,
    ) -> None:
        self.params, self.group_index, self.group, self.state = params, group_index, group, state
        self.empty = not any(param.numel() for param in params)
        self.channel: Any = None
        self.tracked, self.watched, self.remembered = True, True, False
        self.keeps_work = True
        self._work: Tensor | None = None
        self.scratch, self._offload = scratch, offload
        fused = fusion.of(params[0])
        self.native = fused if isinstance(fused, Native) else None
        self._sharded = any(map(is_sharded, params))
        self._rows = communicator.local_workers
        self._shapes = [by_worker(param, communicator).shape for param in params]
        self._widths = [shape[1:].numel() for shape in self._shapes]
        self.dtype = working_dtype(params[0])
        self.rounded = params[0].dtype != self.dtype
        self.shape = (self._rows, sum(self._widths))
        self._template = local(params[0]).new_empty((), dtype=self.dtype).expand(self.shape)
        self.rebind()

    def rebind(self) -> None:
        """Follow the parameters to their current memory."""
        self._aliases = [local(param).detach() for param in self.params]
        self._flat_params = self._flatten(self._aliases)
        views_are_dense = self._rows == 1 or len(self.params) == 1
        self.plain = views_are_dense and self._flat_params and not (self.rounded or self._sharded)

    def zeros(self, *, dtype: torch.dtype | None = None, offload: bool = False) -> Tensor:
        device = "cpu" if offload and self._offload else None
        return self._template.new_zeros(self.shape, dtype=dtype, device=device)

    def add(self, slot: Slot, dtype: torch.dtype | None = None) -> Tensor:
        """Give the state a buffer. The parameters' own entries, if any, will replace its values."""
        self.state.buffers[slot.key] = self.zeros(dtype=dtype or slot.dtype, offload=slot.offload)
        return self.state.buffers[slot.key]

    @property
    def work(self) -> Tensor:
        """Work space for one step. A gradient that has to be copied arrives in it."""
        if not self.keeps_work:
            return self._template.new_empty(self.shape)
        if self._work is None:
            self._work = self.zeros()
        return self._work

    def spare(self) -> dict[Tensor, Tensor]:
        """Return `work` as a view for each parameter, or nothing if no step has kept it."""
        if self._work is None:
            return {}
        return dict(zip(self.params, self.views(self._work), strict=True))

    def views(self, flat: Tensor) -> list[Tensor]:
        """Cut a matrix, or a stack of them, into views shaped like the parameters."""
        pieces = zip(flat.split(self._widths, dim=-1), self._aliases, strict=True)
        return [piece.view((*flat.shape[:-2], *param.shape)) for piece, param in pieces]

    def weights(self) -> Tensor:
        """Return y. Unless it is the parameter itself, it lasts until any bucket is asked again."""
        if self._in_place:
            return self._flat_params[0]
        y = self.scratch.like("weights", self._template)
        self._gather(self._aliases, self._flat_params, y)
        return y.add_(self.state.remainder) if self.rounded else y

    def matrices(self) -> list[Tensor]:
        """Return each parameter as a matrix, for reading. It is a view if that can be."""
        pairs = zip(self._aliases, self._widths, strict=True)
        return self._flat_params or [param.reshape(self._rows, width) for param, width in pairs]

    def store(self, y: Tensor) -> None:
        """Write the result of `weights`, since changed, back to the parameters."""
        if self._flat_params and not self.rounded:
            if not self._in_place:
                torch.split_with_sizes_copy(y, self._widths, dim=1, out=self._flat_params)
        else:
            torch._foreach_copy_(self._aliases, self.views(y))
        if self.rounded:
            # What half precision cannot hold is carried over, so that small updates add up.
            remainder = self.state.remainder
            self._gather(self._aliases, self._flat_params, remainder)
            torch.sub(y, remainder, out=remainder)

    def gradient(self, *, writable: bool) -> Tensor:
        """Return the gradient, with zeros for None. It may be `.grad` itself unless `writable`."""
        if not writable and (own := self.gradient_in_place()) is not None:
            return own
        params, work = self.params, self.work
        gradients = list(map(local_gradient, params)) if self._sharded else [p.grad for p in params]
        if not (self.native and self.native.join(gradients, self._widths, work)):
            self._gather(gradients, self._flatten(gradients), work)
        return work

    def gradient_in_place(self) -> Tensor | None:
        """Return `.grad` as a matrix, if that takes no copy."""
        if len(self.params) > 1 or self._sharded:
            return None
        flat = self._flatten([self.params[0].grad])
        # Autograd's zero tensors, and some subclasses, have no memory for a kernel to read.
        usable = flat and type(flat[0]) is Tensor and (flat[0].data_ptr() or flat[0].is_meta)
        return flat[0] if usable and flat[0].dtype == self.dtype else None

    def residual(self, prox: Operator, w: Tensor, step: float, out: Tensor) -> None:
        """Apply an operator that needs whole tensors to some rows of the bucket."""
        for param, source, target in zip(self.params, self.cut(w), self.cut(out), strict=True):
            if is_sharded(param):
                torch.sub(source, apply_prox(param, prox, source, [step]), out=target)
            elif source.numel():
                operator_for(param, prox).residual(source, step, target)

    def cut(self, rows: Tensor) -> list[Tensor]:
        """Cut some rows of a matrix into views shaped like the parameters, with a worker axis."""
        pieces = zip(rows.split(self._widths, 1), self._shapes, strict=True)
        return [piece.view(len(rows), *shape[1:]) for piece, shape in pieces]

    @property
    def _in_place(self) -> bool:
        return len(self._flat_params) == 1 and not self.rounded

    def _flatten(self, tensors: Sequence[Any]) -> list[Tensor]:
        """Return the tensors as matrices, or nothing if any cannot be viewed as one."""
        rows, flat = self._rows, []
        for tensor, width in zip(tensors, self._widths, strict=True):
            if tensor is None or tensor.layout is not torch.strided or not tensor.is_contiguous():
                return []
            flat.append(tensor.view(rows, width))
        return flat

    def _gather(self, tensors: Sequence[Tensor | None], flat: list[Tensor], out: Tensor) -> None:
        if len(flat) > 1 and flat[0].dtype == out.dtype:
            torch.cat(flat, dim=1, out=out)
            return
        dense, missing = [], []
        for tensor, view in zip(tensors, self.views(out), strict=True):
            if tensor is None:
                missing.append(view)
            elif tensor.layout is torch.strided:
                dense.append((view, tensor))
            elif view.is_contiguous():
                view.zero_().add_(tensor.to(view.dtype))
            else:
                view.copy_(tensor.to_dense())
        copy_all(dense)
        if missing:
            torch._foreach_zero_(missing)
