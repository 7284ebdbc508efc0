"""What `GossipTrainer` does otherwise as one site of an elastic run.

Sites come and go, so they meet only in operations that `ElasticGossip` can repeat or skip: a step,
saving, loading and the last `finalize()`. All else is a site's own, and goes by `optimizer.steps`.

A site of several processes is under DDP. Its rank 0 alone holds the optimizer and talks to other
sites, and the other ranks follow its weights.
"""

from __future__ import annotations

import copy
import itertools
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from accelerate import skip_first_batches
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau
from transformers import TrainerCallback, TrainerState, TrainingArguments, optimization

from torchdprox._device import copy_all
from torchdprox.checkpoint import files
from torchdprox.optim.base import GossipOptimizer
from torchdprox.optim.engine.attached import scheduled_options

RANKS = "ranks"
_PACK = 1 << 26  # Bytes of one broadcast.
_FOLDER = re.compile(r"checkpoint-(\d+)")


def require_suitable(args: TrainingArguments, scheduler: Any) -> None:
    """Refuse what would let the sites step, save or end differently."""
    by_metric = isinstance(scheduler, (ReduceLROnPlateau, getattr(optimization, "GreedyLR", ())))
    problems = {
        "the sites' epochs may differ in length. Set max_steps": args.max_steps <= 0,
        "all sites must save at the same steps. Set save_strategy='steps'": (
            args.save_strategy not in ("no", "steps")
        ),
        "all sites must save at the same steps. Leave out enable_jit_checkpoint": (
            getattr(args, "enable_jit_checkpoint", False)
        ),
        "a site cannot start over. Leave out auto_find_batch_size": args.auto_find_batch_size,
        "each site has metrics of its own. Choose a scheduler that goes by steps": by_metric,
    }
    if found := [problem for problem, applies in problems.items() if applies]:
        raise ValueError(f"With ElasticGossip, {'. Also, '.join(found)}.")


class Checkpoints:
    """Those that `resume_from_checkpoint` allows, on this site's disk, which may have none.

    A kill can leave a folder with the ranks' state, which is written first, and without the rest.
    """

    def __init__(self, request: str | Path | bool, output_dir: str) -> None:
        self._is_named = request is not True
        self.place = Path(output_dir if isinstance(request, bool) else request)
        self._folders = [self.place] if self._is_named else _newest_first(self.place)

    def whole(self) -> str | None:
        """Return the newest folder that `Trainer` has finished writing."""
        return next((str(folder) for folder in self._folders if _is_finished(folder)), None)

    def resume(self, optimizer: GossipOptimizer, load: Callable[[Path], None]) -> None:
        """Load the newest that any site holds, unless peers are training. All sites call this."""
        communicator = optimizer.communicator
        with warnings.catch_warnings():  # Joining live peers is what True asks for.
            warnings.filterwarnings("ignore", r"checkpoint\.load\(\) did nothing")
            found = communicator.attempt(optimizer, "load", lambda: self._load(optimizer, load))
        own = list(filter(_has_state, self._folders))
        if found is None and own:
            root = own[0] / RANKS
            newest = files.folder_of(root, max(files.numbers(root, complete=True)))
            communicator.require_reached(files.read_manifest(newest).steps, str(own[0]))
        elif found is False:
            warnings.warn(
                "No site has a checkpoint, so the run starts afresh. This one looked in "
                f"{self.place}.",
                stacklevel=2,
            )

    def _load(self, optimizer: GossipOptimizer, load: Callable[[Path], None]) -> bool:
        # One that was finished without the ranks' state is to raise, and not to be passed over.
        own = [_step(path) for path in self._folders if _has_state(path) or _is_finished(path)]
        offers = optimizer.communicator.gather((self._is_named, own))
        if len({is_named for is_named, _ in offers}) > 1:
            raise ValueError(
                "Some sites name a folder as resume_from_checkpoint, and others pass True. Do the "
                "same on all."
            )
        if self._is_named:
            load(self.place)
            return True
        steps = sorted({step for _, offered in offers for step in offered}, reverse=True)
        for step in steps:
            try:
                load(self.place / f"checkpoint-{step}")
                return True
            except FileNotFoundError:  # On all sites alike.
                if step == steps[-1]:
                    raise
                warnings.warn(
                    f"No site can read checkpoint-{step}, so the run resumes from an earlier one.",
                    stacklevel=2,
                )
        return False


class Pace(TrainerCallback):
    """At a site, keeps `global_step` and the scheduler at `optimizer.steps`.

    A call of `step()` mostly counts one. It counts many for a site that was left out, and none
    while the others wait for this site to save or to finalize.

    Args:
        begin: Is called when training begins.
        steps: Is called after each step. It returns the run's steps, or None if this is no site.
        on_jump: Is told how many steps were counted beyond the one that was computed.
    """

    def __init__(
        self,
        begin: Callable[[], None],
        steps: Callable[[], int | None],
        on_jump: Callable[[int], None],
    ) -> None:
        self._begin, self._steps, self._on_jump = begin, steps, on_jump
        self._held: tuple[dict[str, Any], list[dict[str, Any]]] | None = None

    def on_train_begin(self, *_: Any, **__: Any) -> None:
        self._begin()

    def on_optimizer_step(self, args: Any, state: TrainerState, control: Any, **own: Any) -> None:
        if (steps := self._steps()) is None:
            return
        counted = steps - state.global_step
        if counted == 0:
            options = scheduled_options(own["optimizer"].param_groups)
            self._held = copy.deepcopy(own["lr_scheduler"].state_dict()), options
        state.global_step += counted - 1  # The trainer adds one.
        self._on_jump(counted - 1)

    def on_step_end(self, args: Any, state: TrainerState, control: Any, **own: Any) -> None:
        if self._held is not None:
            (schedule, options), self._held = self._held, None
            own["lr_scheduler"].load_state_dict(schedule)
            for group, before in zip(own["optimizer"].param_groups, options, strict=True):
                group.update(before)


class Follows(Exception):
    """Ends `wrap` on a rank of a site that is not its first."""


class Follower(torch.optim.Optimizer):
    """Stands for the optimizer on such a rank."""

    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        """`share` brings the new weights."""


def share(tensors: Iterable[Tensor], value: Any = None) -> Any:
    """Give all of a site's ranks the tensors of its first, and return that one's value."""
    if not dist.is_initialized() or dist.get_world_size() == 1:
        return value
    for _, alike in itertools.groupby(tensors, lambda tensor: (tensor.dtype, tensor.device)):
        for pack in _packs(tensor.detach() for tensor in alike):
            dist.broadcast(flat := torch.cat([tensor.reshape(-1) for tensor in pack]), src=0)
            parts = zip(pack, flat.split([tensor.numel() for tensor in pack]), strict=True)
            if dist.get_rank():
                copy_all((tensor, part.view(tensor.shape)) for tensor, part in parts)
    dist.broadcast_object_list(values := [value], src=0)
    return values[0]


def _packs(tensors: Iterable[Tensor]) -> Iterator[list[Tensor]]:
    pack, size = [], 0
    for tensor in tensors:
        pack.append(tensor)
        if (size := size + tensor.nbytes) > _PACK:
            yield pack
            pack, size = [], 0
    if pack:
        yield pack


def batches_from(loader: Any, steps: int, args: TrainingArguments) -> Iterator[Any]:
    """Yield a site's batches without end, from where so many steps would have brought it."""
    each = args.gradient_accumulation_steps
    try:
        first, done = divmod(steps, -(-len(loader) // each))
    except TypeError:  # A stream.
        first, done = 0, steps
    for epoch in itertools.count(first):
        skips = epoch == first and done and not args.ignore_data_skip
        if hasattr(loader, "set_epoch"):
            loader.set_epoch(epoch)
        batches = iter(skip_first_batches(loader, done * each) if skips else loader)
        if not (head := list(itertools.islice(batches, 1))) and not skips:
            return
        yield from itertools.chain(head, batches)


def _newest_first(output_dir: Path) -> list[Path]:
    folders = [path for path in output_dir.glob("checkpoint-*") if _step(path) >= 0]
    return sorted(folders, key=_step, reverse=True)


def _step(folder: Path) -> int:
    match = _FOLDER.fullmatch(folder.name)
    return int(match[1]) if match else -1


def _has_state(folder: Path) -> bool:
    return bool(files.numbers(folder / RANKS, complete=True))


def _is_finished(folder: Path) -> bool:
    try:
        TrainerState.load_from_json(str(folder / "trainer_state.json"))
    except (OSError, ValueError):
        return False
    return True
