"""What all codecs share: blocks of entries with a scale each, and the layout of their codes."""

from __future__ import annotations

import abc
from typing import ClassVar

import torch
from torch import Tensor

from torchdprox._device import Scratch
from torchdprox._kernels import Format, Fused
from torchdprox.topology import Topology

_BLOCK = 256
_LONGEST_PERIOD = 32
_CODECS: dict[str, type[Codec]] = {}


class Codec(abc.ABC):
    """Quantises matrices like `like`, in blocks of up to 256 entries.

    A row of codes holds every block's scale, and then every block's bytes. A codec draws no random
    numbers, so that a run resumes exactly.

    Attributes:
        format: The layout of a row, for the kernels.
        fused: The kernels, if the codec has a twin among them.
    """

    name: ClassVar[str]
    level_count: ClassVar[int]
    reply: ClassVar[type[Codec] | None] = None  # For a mean on its way back, if that is another.
    alignment: ClassVar[int] = 8  # Of a block's width, so that each row's scales are aligned.
    scale_dtype: ClassVar[torch.dtype] = torch.float32
    coarse: ClassVar[bool] = False  # Too much so for public copies to follow a message.
    has_twin: ClassVar[bool] = False  # The kernels give the same codes for `format`.

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            _CODECS[cls.name] = cls

    def __init__(self, like: Tensor, scratch: Scratch, fused: Fused | None = None) -> None:
        self.fused, self._scratch = fused if self.has_twin else None, scratch
        rows, self.columns = like.shape
        blocks = -(-self.columns // _BLOCK)
        width = -(-self.columns // (self.alignment * blocks)) * self.alignment
        self.format = Format.of(self.level_count, blocks, width)
        self._blocks = like.new_empty(()).expand(rows, blocks, width)
        self._scale_bytes = blocks * self.scale_dtype.itemsize
        length = self._scale_bytes + blocks * self.format.bytes
        self._shape = (rows, length + length % 2)

    @abc.abstractmethod
    def quantise(self, blocks: Tensor, scales: Tensor, packed: Tensor) -> None:
        """Fill `scales` and the bytes of `packed` from zero-padded `blocks`, which it may change.

        All three have the axes (row, block, entry).
        """

    @abc.abstractmethod
    def levels(self, packed: Tensor, blocks: Tensor) -> None:
        """Fill `blocks` with what the bytes stand for, in units of their scale."""

    def new_codes(self) -> Tensor:
        return self._blocks.new_zeros(self._shape, dtype=torch.int8)

    def encode(self, message: Tensor, base: Tensor | None, codes: Tensor) -> None:
        """Write the quantised message − base into `codes`."""
        if self.fused:
            self.fused.encode(self.format, message, base, codes)
            return
        blocks = self._scratch.like("blocks", self._blocks)
        flat = blocks.flatten(1)
        torch.sub(message, 0 if base is None else base, out=flat[:, : self.columns])
        flat[:, self.columns :] = 0
        self.quantise(blocks, *self.split(codes))

    def encode_unbiased(self, message: Tensor, codes: Tensor) -> None:
        """Quantise x so that ⟨Q(x), x⟩ = ⟨x, x⟩ in every block, whatever has rounded to zero."""
        self.encode(message, None, codes)
        scales, _ = self.split(codes)
        x, q = (
            torch.nn.functional.pad(values, (0, self._blocks[0].numel() - self.columns))
            .view(self._blocks.shape)
            .div(scales)
            for values in (message, self.decode(codes, None, torch.empty_like(message)))
        )
        factors = x.square().sum(2, keepdim=True) / q.mul_(x).sum(2, keepdim=True)
        scales.mul_(factors.nan_to_num_(1, 1))

    def decode(self, codes: Tensor, base: Tensor | None, out: Tensor) -> Tensor:
        """Write base + what `codes` stand for into `out`, which may be `base`, and return that.

        Sender and receiver must get the same bits on any hardware, so the product is rounded
        before the sum.
        """
        if self.fused:
            self.fused.decode(self.format, codes, base, out)
            return out
        scales, packed = self.split(codes)
        blocks = self._scratch.like("blocks", self._blocks)
        self.levels(packed, blocks)
        values = blocks.mul_(scales).flatten(1)[:, : self.columns]
        return out.copy_(values) if base is None else torch.add(base, values, out=out)

    def split(self, codes: Tensor) -> tuple[Tensor, Tensor]:
        rows, blocks, _ = self._blocks.shape
        scales = codes[:, : self._scale_bytes].view(self.scale_dtype).unsqueeze(2)
        packed = codes.narrow(1, self._scale_bytes, blocks * self.format.bytes)
        return scales, packed.view(rows, blocks, -1)


def codec_named(compression: str | None) -> type[Codec]:
    if not isinstance(compression, str) or compression not in _CODECS:
        names = ", ".join(map(repr, _CODECS))
        raise ValueError(f"Unknown compression {compression!r}. Use None or one of {names}.")
    return _CODECS[compression]


def validate(compression: str | None, topology: Topology) -> None:
    if compression is None or codec_named(compression).coarse:
        return
    if topology.period is None or topology.period > _LONGEST_PERIOD:
        repeats = f"has a period of {topology.period}" if topology.period else "never repeats"
        raise ValueError(
            "compression keeps copies of the messages for each matrix of the topology's period, "
            f"but {topology!r} {repeats}. Use a static topology or one with a period of at most "
            f"{_LONGEST_PERIOD}, compression=None, or Streaming with 'int2'."
        )
