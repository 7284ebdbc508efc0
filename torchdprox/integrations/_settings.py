"""What all workers of a `Trainer` must have in common. No entry depends on a library's version."""

from __future__ import annotations

import zlib
from typing import Any

from torchdprox.optim.engine import descriptions
from torchdprox.optim.engine.parameters import listed

_ARGUMENTS = ("max_steps", "save_strategy", "lr_scheduler_type")
# They change what a model computes, and none of its shapes.
_CONFIG = (
    "hidden_act",
    "activation_function",
    "rope_theta",
    "rms_norm_eps",
    "layer_norm_eps",
    "layer_norm_epsilon",
    "sliding_window",
    "id2label",
)
_PROBE = "The 3 naïve Sites' tokenizers\n  AGREE, don't they? 東京"


def of_trainer(trainer: Any) -> dict[str, str]:
    args, held = trainer.args, set(listed(trainer.optimizer.param_groups))
    arguments = {name: getattr(args, name) for name in _ARGUMENTS}
    if args.save_strategy == "steps":
        arguments |= {"save_steps": args.save_steps, "save_only_model": args.save_only_model}
    arguments["the warm-up's steps"] = args.get_warmup_steps(max(args.max_steps, 0) or 10**6)
    arguments["lr_scheduler_kwargs"] = args.lr_scheduler_kwargs or {}
    found = {name: _text(value) for name, value in arguments.items()}
    if trainer.lr_scheduler is not None:
        found |= descriptions.of_scheduler(trainer.lr_scheduler)
    found |= _of_tokenizer(getattr(trainer.processing_class, "tokenizer", trainer.processing_class))
    config = getattr(trainer.model, "config", None)
    rope = getattr(config, "rope_parameters", None) or {}  # transformers 5 moved rope_theta here.
    options = (rope.get("full_attention") or rope) | getattr(config, "__dict__", {})
    found |= {f"the model's {n}": _text(options[n]) for n in _CONFIG if options.get(n) is not None}
    return found | descriptions.of_model(trainer.model, held)


def _of_tokenizer(tokenizer: Any) -> dict[str, str]:
    if not hasattr(tokenizer, "get_vocab"):
        return {}
    vocabulary = sorted(tokenizer.get_vocab().items())
    return {
        "the tokenizer's vocabulary": f"{len(vocabulary)} tokens, {_digest(vocabulary)}",
        "the tokenizer's way to split a text": _digest(_split(tokenizer)),
        "the tokenizer's eos_token": str(tokenizer.eos_token),
        "the tokenizer's chat_template": _digest(tokenizer.chat_template),
    }


def _split(tokenizer: Any) -> Any:
    try:
        return tokenizer.tokenize(_PROBE)
    except Exception:  # It has no token for unknown text, or takes more than a string.
        return None


def _text(value: Any) -> str:
    """An enum's name, 500 for 500.0, and a dict in order."""
    if isinstance(value, dict):
        return str(sorted((str(key), _text(item)) for key, item in value.items()))
    value = getattr(value, "value", value)
    return f"{value:.10g}" if isinstance(value, int | float) else str(value)


def _digest(value: Any) -> str:
    return f"{zlib.crc32(ascii(value).encode()):08x}"
