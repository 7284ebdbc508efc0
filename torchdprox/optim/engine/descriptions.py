"""What no message carries, and yet must be equal on all workers: frozen weights and schedules."""

from __future__ import annotations

import functools
import types
import zlib
from collections.abc import Container
from typing import Any

from torch import Tensor, nn

from torchdprox._shards import local
from torchdprox.optim.engine.buffers import fingerprint
from torchdprox.optim.engine.edits import bit_sums

_ADAPTER_SCALES = ("lora_alpha", "alpha", "scaling", "scale")
_NOT_COMPARED = {
    "verbose",
    "last_epoch",
    "T_cur",
    "T_i",
    "best",
    "num_bad_epochs",
    "cooldown_counter",
}
_PROBED_STEPS = (0, *(3**power for power in range(14)))


def of_model(model: nn.Module, held: Container[Tensor]) -> dict[str, str]:
    """Describe the adapters' scales, and the frozen parameters that the optimizer does not hold."""
    found = {}
    for path, module in model.named_modules():
        attributes = vars(module)
        if attributes.keys() & {"r", "rank", "lora_alpha"}:
            for name in (name for name in _ADAPTER_SCALES if _is_numeric(attributes.get(name))):
                found[f"{name} of {_plain_name(path)}"] = _numbers(attributes[name])
    for name, param in model.named_parameters():
        if not (param.requires_grad or param in held or param.is_meta):
            found[f"the frozen weights {_plain_name(name)}"] = f"{param.dtype} {_digest(param):08x}"
    return found


def of_scheduler(scheduler: Any) -> dict[str, str]:
    """Describe a torch scheduler, whichever step it is at."""
    found = {"the scheduler": type(scheduler).__name__}
    for name, value in vars(scheduler).items():
        if _is_numeric(value) and not (name.startswith("_") or name in _NOT_COMPARED):
            found[f"the scheduler's {name}"] = _numbers(value)
    for factor in getattr(scheduler, "lr_lambdas", ())[:1]:
        if isinstance(factor, types.FunctionType | functools.partial):  # Others may have state.
            found["the schedule"] = _probed(factor)
    return found


def _probed(factor: Any) -> str:
    values = []
    for step in _PROBED_STEPS:
        try:
            values.append(f"{float(factor(step)):.3g}")
        except Exception:  # It need not be defined beyond the end of the run.
            break
    return f"{', '.join(values)} at steps 0, 1, 3, 9 and so on"


def _digest(param: Tensor) -> int:
    """Sums on the device spare copying a whole base model to the host."""
    values = local(param).detach()
    if type(values) is Tensor and values.is_floating_point() and not values.is_sparse:
        return zlib.crc32(bit_sums(values).cpu().numpy().tobytes())
    return fingerprint(values)


def _is_numeric(value: Any) -> bool:
    """peft keeps a number for each adapter's name."""
    values = value.values() if isinstance(value, dict) else [value]
    return bool(values) and all(isinstance(each, int | float) for each in values)


def _numbers(value: Any) -> str:
    return ", ".join(f"{v:.6g}" for v in (value.values() if isinstance(value, dict) else [value]))


def _plain_name(name: str) -> str:
    return name.replace("_orig_mod.", "").removeprefix("module.")
