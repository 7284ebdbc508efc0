"""The `Replicas` module."""

from __future__ import annotations

import contextlib
import copy
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchdprox.replicas import nested, recomputation, run
from torchdprox.replicas.attributes import Changes, Snapshot, portable


class Replicas(nn.Module):
    """`m` independent copies of a model, run as one module.

    Every parameter and buffer gains a leading worker axis, and keeps its name, its place in the
    order, its ties and `requires_grad`. All workers start from a copy of `model`'s weights. Each
    draws its own dropout masks and keeps its own BatchNorm statistics.

    Examples:
        >>> workers = Replicas(nn.Linear(5, 3), 8)
        >>> inputs, labels = torch.randn(8, 32, 5), torch.randint(3, (8, 32))
        >>> workers.loss(nn.functional.cross_entropy, workers(inputs), labels).backward()
        >>> workers.weight.grad.shape
        torch.Size([8, 3, 5])

    Each positional or keyword input is one of:

    - a tensor of shape `(m, ...)`, or a tuple, dict or dataclass of such tensors;
    - a list with one item per worker, such as shards of unequal size or PyG graphs;
    - anything else, such as a number or a flag, which all workers share.

    Outputs have a leading worker axis. They come as a list with one item per worker if an input
    was a list, or if the workers' outputs cannot be stacked. A list always has that meaning, so
    a model's own list of outputs is returned as a tuple. Fields of the items can be read from the
    list itself, so `outputs.loss` of a Hugging Face model has shape `(m,)` either way.

    Submodules are reached as in the model (`workers.fc.weight`, `workers[0].weight`), but only the
    whole can be called. Embeddings with `sparse=True` get dense gradients.

    Args:
        model: The module to copy. It is left as it is.
        m: The number of workers.
        vectorize: By default workers run at once under `torch.vmap`, and one after another where
            that fails (many PyG layers, recurrent layers, control flow that depends on data,
            `torch.utils.checkpoint`). True makes such a failure an error, and lets `torch.compile`
            capture one graph. False always runs them one after another.
    """

    _root: Any
    _checkpoints = False  # Whether the model has been seen to checkpoint activations.

    def __init__(self, model: nn.Module, m: int, *, vectorize: bool | None = None) -> None:
        super().__init__()
        _check_arguments(model, m)
        self._size = operator.index(m)
        self._vectorize = vectorize
        self._vmap_works: dict[bool, bool] = {}  # By training mode, once known.
        self._caches: dict[int, Changes] = {}
        root = _copy(model, lambda tensor: tensor.expand(self._size, *tensor.shape))
        # Registering the copy would prefix every name, so register its members instead.
        vars(self)["_root"] = root
        self.training = root.training
        saved = root.state_dict(keep_vars=True)
        for name, tensor in _own_tensors(root):
            if hasattr(self, name):
                raise ValueError(f"Replicas needs the name {name!r}. Rename the model's tensor.")
            if isinstance(tensor, nn.Parameter):
                self.register_parameter(name, tensor)
            else:
                self.register_buffer(name, tensor, persistent=name in saved)
        for name, module in root.named_modules(remove_duplicate=False):
            if name and "." not in name:
                setattr(self, name, module)

    @property
    def size(self) -> int:
        """The number of workers."""
        return self._size

    def worker(self, index: int) -> nn.Module:
        """An independent copy of one worker's model, of the original class."""
        if not -self.size <= index < self.size:
            raise ValueError(f"There is no worker {index}. Choose from 0 to {self.size - 1}.")
        with self._model() as root:
            model = _copy(root, lambda tensor: tensor[index])
        Snapshot(model).apply(copy.deepcopy(portable(self._caches.get(index % self.size, {}))))
        return model

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        inputs = {f"Input {i}": value for i, value in enumerate(args)}
        inputs.update({f"Input {name!r}": value for name, value in kwargs.items()})
        listed = nested.check_inputs(inputs, self.size)
        if not torch.compiler.is_compiling():
            return self._run(args, kwargs, listed)
        if not listed and (self._vectorize or self._vmap_works.get(self.training)):
            with self._model() as root:
                return run.vectorised(root, self.size, args, kwargs)
        # The compiler can neither try vmap and recover, nor gain from a loop over workers.
        return torch.compiler.disable(self._run)(args, kwargs, listed)

    def losses(self, loss_fn: Callable[..., Tensor], outputs: Any, *targets: Any) -> Tensor:
        """Each worker's `loss_fn(outputs[i], *targets[i])`, as a tensor of shape `(m,)`.

        `loss_fn` is written for one worker and returns one number. Outputs and targets take any
        of the forms that inputs do.
        """
        inputs = {"The output": outputs} | {f"Target {i}": t for i, t in enumerate(targets)}
        arguments, values = (outputs, *targets), None
        if not nested.check_inputs(inputs, self.size) and self._vectorize is not False:
            # A genuine error is raised again by the loop below, in the user's own shapes.
            with contextlib.suppress(Exception):
                values = nested.vmap(loss_fn, self.size, *nested.map_leaves(_widen, arguments))
        if values is None:
            columns = [nested.split(value, self.size) for value in arguments]
            values = nested.stack([loss_fn(*row) for row in zip(*columns, strict=True)])
        if not isinstance(values, Tensor) or values.numel() != self.size:
            raise ValueError(
                "loss_fn must return a tensor with one number for one worker's batch. "
                "Reduce it, for example with reduction='mean'."
            )
        return values.reshape(self.size)

    def loss(self, loss_fn: Callable[..., Tensor], outputs: Any, *targets: Any) -> Tensor:
        """The sum of `losses`, which is the number to backpropagate.

        Slice i of each `.grad` is then worker i's own gradient. A mean over workers would divide
        every step by m.
        """
        return self.losses(loss_fn, outputs, *targets).sum()

    @torch.no_grad()
    def clip_grad_norm_(
        self, max_norm: float, norm_type: float = 2.0, error_if_nonfinite: bool = False
    ) -> Tensor:
        """Clip each worker's gradient by its own norm, as torch's function does on real ranks.

        Args:
            max_norm: The largest norm that a worker's gradient keeps, over all its parameters.
            norm_type: The order of the norm, which may be infinite.
            error_if_nonfinite: Raise RuntimeError if a norm is NaN or infinite. Otherwise that
                worker's gradient stays non-finite, and the others are clipped as usual.

        Returns:
            The workers' norms before clipping, of shape `(m,)`.
        """
        if not max_norm >= 0:
            raise ValueError(f"max_norm must be a non-negative number, got {max_norm}.")
        gradients = [p.grad for p in self.parameters() if p.grad is not None and p.numel()]
        if not gradients:
            return torch.zeros(self.size)
        norm = functools.partial(torch.linalg.vector_norm, ord=float(norm_type), dim=1)
        parts = [norm(g.reshape(self.size, -1)).to(gradients[0].device) for g in gradients]
        norms = norm(torch.stack(parts, 1))
        if error_if_nonfinite and (broken := (~norms.isfinite()).nonzero().flatten().tolist()):
            raise RuntimeError(
                f"The gradients of workers {broken} have a non-finite norm, and cannot be clipped. "
                "Pass error_if_nonfinite=False to go on regardless."
            )
        factors = (max_norm / (norms + 1e-6)).clamp(max=1)
        for gradient in gradients:
            gradient.mul_(factors.to(gradient.device).view(-1, *[1] * (gradient.dim() - 1)))
        return norms

    def train(self, mode: bool = True) -> Replicas:
        self.training = mode
        self._root.train(mode)  # The model may override it, say to keep a part frozen.
        return self

    def extra_repr(self) -> str:
        return f"{self.size} × {type(self._root).__name__}({self._root.extra_repr()})"

    def __getitem__(self, key: Any) -> Any:
        """The model's own item, such as a layer of a Sequential. For a worker, see `worker`."""
        return self._root[key]

    def __getstate__(self) -> dict[str, Any]:
        caches = {index: portable(changes) for index, changes in self._caches.items()}
        return super().__getstate__() | {"_caches": caches}

    def _run(self, args: tuple, kwargs: dict[str, Any], listed: bool) -> Any:
        if listed and self._vectorize:
            raise ValueError("Lists cannot be vectorised. Stack them, or drop vectorize=True.")
        works = self._vmap_works.get(self.training)
        # Only workers that run in turn can see their own caches.
        in_turn = listed or self._vectorize is False or works is False or any(self._caches.values())
        with self._model() as root:
            if not in_turn:
                # A first attempt may well fail, after changing its inputs in place.
                inputs = (args, kwargs) if works else nested.map_leaves(_clone, (args, kwargs))
                try:
                    output = run.vectorised_or_undone(root, self.size, *inputs)
                except Exception:
                    if self._vectorize:
                        raise
                else:
                    self._vmap_works[self.training] = True
                    return output
            # A genuine error recurs here, and then says nothing against vmap.
            outputs = self._in_turn(root, args, kwargs)
        if not in_turn:
            self._vmap_works[self.training] = False
        return nested.per_worker(outputs) if listed else nested.stack(outputs)

    def _in_turn(self, root: nn.Module, args: tuple, kwargs: dict[str, Any]) -> list[Any]:
        if not self._checkpoints and recomputation.can_watch():
            try:
                return run.in_turn_or_undone(root, self.size, args, kwargs, self._caches)
            except recomputation.RecomputationError:
                self._checkpoints = True
        return run.in_turn(root, self.size, args, kwargs, self._caches, copies=True)

    @contextlib.contextmanager
    def _model(self) -> Iterator[nn.Module]:
        """The stacked model. Either side may replace a top-level member, as `.to()` does."""
        _share_tensors(self, self._root)
        for name, module in self.named_children():
            if getattr(self._root, name, None) is not module:
                setattr(self._root, name, module)
        yield self._root
        _share_tensors(self._root, self)


def stacked_model(workers: Replicas) -> nn.Module:
    """The model in its original class, with the workers' own tensors. It cannot be called."""
    with workers._model() as root:
        return root


def _check_arguments(model: nn.Module, m: int) -> None:
    if not isinstance(model, nn.Module) or isinstance(model, Replicas):
        raise ValueError(f"Replicas copies one plain nn.Module, not a {type(model).__name__}.")
    if isinstance(m, bool) or not hasattr(m, "__index__") or m < 1:
        raise ValueError(f"The number of workers must be a positive integer, not {m!r}.")
    for name, tensor in (*model.named_parameters(), *model.named_buffers()):
        if nn.parameter.is_lazy(tensor):
            raise ValueError(f"{name!r} has no shape yet. Run the model on one batch first.")
        if tensor.layout != torch.strided:
            raise ValueError(
                f"{name!r} is sparse, so it cannot gain a worker axis. Make it dense, or keep it "
                "in a plain attribute that all workers share."
            )


def _copy(model: nn.Module, transform: Callable[[Tensor], Tensor]) -> nn.Module:
    """A deep copy with every parameter and buffer transformed."""
    copies: dict[int, Any] = {
        id(value): value.detach().clone()  # deepcopy refuses these, which pruning hooks leave.
        for module in model.modules()
        for value in vars(module).values()
        if isinstance(value, Tensor) and not value.is_leaf
    }
    for tensor in (*model.parameters(), *model.buffers()):
        value = transform(tensor.detach()).clone(memory_format=torch.contiguous_format)
        is_parameter = isinstance(tensor, nn.Parameter)
        copies[id(tensor)] = nn.Parameter(value, tensor.requires_grad) if is_parameter else value
    return copy.deepcopy(model, copies)


def _own_tensors(module: nn.Module) -> Iterator[tuple[str, Tensor]]:
    yield from module.named_parameters(recurse=False, remove_duplicate=False)
    yield from module.named_buffers(recurse=False, remove_duplicate=False)


def _share_tensors(source: nn.Module, target: nn.Module) -> None:
    for name, tensor in _own_tensors(source):
        if getattr(target, name, None) is not tensor:
            setattr(target, name, tensor)


def _widen(leaf: Any) -> Any:
    """Autocast computes losses in float32, but does not reach them under vmap."""
    is_narrow = isinstance(leaf, Tensor) and leaf.dtype in (torch.float16, torch.bfloat16)
    return leaf.float() if is_narrow and torch.is_autocast_enabled(leaf.device.type) else leaf


def _clone(leaf: Any) -> Any:
    return leaf.clone() if isinstance(leaf, Tensor) else leaf
