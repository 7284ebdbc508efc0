"""What `GossipTrainer` does otherwise as one site of an elastic run.

Sites come and go, so they meet only in operations that `ElasticGossip` can repeat or skip: a step,
saving, loading and the last `finalize()`. All else is a site's own, and goes by `optimizer.steps`.
"""

from __future__ import annotations

import copy
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch.optim.lr_scheduler import ReduceLROnPlateau
from transformers import TrainerCallback, TrainerState, TrainingArguments
from transformers.optimization import GreedyLR

from torchdprox.checkpoint import files
from torchdprox.optim.base import GossipOptimizer
from torchdprox.optim.engine.attached import scheduled_options

RANKS = "ranks"
_FOLDER = re.compile(r"checkpoint-(\d+)")


def require_suitable(args: TrainingArguments, scheduler: Any) -> None:
    """Refuse what would let the sites step, save or end differently."""
    by_metric = isinstance(scheduler, ReduceLROnPlateau | GreedyLR)
    problems = {
        f"a site is one process, and this one has {args.world_size}. Start it without torchrun": (
            args.world_size > 1
        ),
        "the sites' epochs may differ in length. Set max_steps": args.max_steps <= 0,
        "all sites must save at the same steps. Set save_strategy='steps'": (
            args.save_strategy not in ("no", "steps")
        ),
        "all sites must save at the same steps. Leave out enable_jit_checkpoint": (
            args.enable_jit_checkpoint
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
    """Keeps `global_step` and the scheduler at `optimizer.steps`.

    A call of `step()` mostly counts one. It counts many for a site that was left out, and none
    while the others wait for this site to save or to finalize.

    Args:
        on_jump: Is told how many steps were counted beyond the one that was computed.
    """

    def __init__(
        self, optimizer: GossipOptimizer, scheduler: Any, on_jump: Callable[[int], None]
    ) -> None:
        self._optimizer, self._scheduler, self._on_jump = optimizer, scheduler, on_jump
        self._held: tuple[dict[str, Any], list[dict[str, Any]]] | None = None

    def on_optimizer_step(self, args: Any, state: TrainerState, control: Any, **_: Any) -> None:
        counted = self._optimizer.steps - state.global_step
        if counted == 0:
            options = scheduled_options(self._optimizer.param_groups)
            self._held = copy.deepcopy(self._scheduler.state_dict()), options
        state.global_step += counted - 1  # The trainer adds one.
        self._on_jump(counted - 1)

    def on_step_end(self, args: Any, state: TrainerState, control: Any, **_: Any) -> None:
        if self._held is not None:
            (schedule, options), self._held = self._held, None
            self._scheduler.load_state_dict(schedule)
            for group, own in zip(self._optimizer.param_groups, options, strict=True):
                group.update(own)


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
