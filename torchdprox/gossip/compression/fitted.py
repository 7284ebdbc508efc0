"""Two bits an entry on average: three levels to a piece's owner, and five on the way back.

The errors on the way there average out over the workers, and those on the way back do not.
"""

from __future__ import annotations

from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdprox._device import Scratch, constant
from torchdprox._kernels import Fused, Native
from torchdprox.gossip.compression.base import Codec

_SMALLEST = 1e-36  # A block below this is sent as zeros, since its scale would be subnormal.


class Fitted(Codec):
    """A few levels around zero, whose step is fitted to each block by least squares.

    The entries are the digits of one number for each byte, and lie equally far apart in the block.
    """

    first_step: ClassVar[float]  # The best for normally distributed entries, in units of their rms.
    digits: ClassVar[int]
    scale_dtype = torch.bfloat16  # A float32 would add 3% to the bytes.
    coarse = has_twin = True
    alignment = 1

    def __init__(self, like: Tensor, scratch: Scratch, fused: Fused | None = None) -> None:
        super().__init__(like, scratch, fused if isinstance(fused, Native) else None)

    def encode_unbiased(self, message: Tensor, codes: Tensor) -> None:
        self.encode(message, None, codes)

    def quantise(self, blocks: Tensor, scales: Tensor, packed: Tensor) -> None:
        top, largest = self.level_count // 2, blocks.abs().amax(2, keepdim=True)
        x = blocks.div_(
            largest.masked_fill_(largest < _SMALLEST, torch.inf)
        )  # Squares stay normal.

        def rounded(step: Tensor) -> Tensor:
            # In bfloat16, the step does not show in which order a kernel has summed.
            return (x / step.float().bfloat16()).round_().clamp_(-top, top)

        squares = _dot(x, x)
        k = rounded((squares / x.count_nonzero(2).unsqueeze(2)).sqrt_().mul_(self.first_step))
        k = rounded(_dot(x, k).div_(_dot(k, k))).nan_to_num_(0)  # A block of zeros gives 0/0.
        scales.copy_(squares.div_(_dot(x, k)).mul_(largest).nan_to_num_(0).float())
        digits = pad(k.add_(top), (0, -k.shape[2] % self.digits), value=top)
        numbers = digits.unflatten(2, (self.digits, -1)).mul_(self._places(k)).sum(2)
        packed.copy_(self._packed(numbers.to(torch.uint8)).view(torch.int8))

    def levels(self, packed: Tensor, blocks: Tensor) -> None:
        numbers = self._unpacked(packed.view(torch.uint8)).unsqueeze(2)
        digits = (numbers // self._places(numbers)).remainder_(self.level_count).flatten(2)
        blocks.copy_(digits[..., : blocks.shape[2]]).sub_(self.level_count // 2)

    def _places(self, like: Tensor) -> Tensor:
        return _powers(self.level_count, self.digits, like)

    def _packed(self, numbers: Tensor) -> Tensor:
        return numbers

    def _unpacked(self, data: Tensor) -> Tensor:
        return data


class FiveLevels(Fitted):
    """Three entries take seven bits. The last eighth of a block's numbers fill the eighth bits."""

    level_count, digits, first_step = 5, 3, 0.84

    def _packed(self, numbers: Tensor) -> Tensor:
        data, spare = numbers.tensor_split([self.format.bytes], dim=2)
        bits = (spare.unsqueeze(2) // _powers(2, 7, data) << 7).flatten(2)
        return data | pad(bits, (0, data.shape[2] - bits.shape[2]))

    def _unpacked(self, data: Tensor) -> Tensor:
        count = -(-self.format.width // 3) // 8
        bits = (data[..., : 7 * count] >> 7).unflatten(2, (7, count))
        spare = bits.mul_(_powers(2, 7, data)).sum(2, dtype=torch.uint8)
        return torch.cat([data & 127, spare], dim=2)


class Int2(Fitted):
    """Five entries take a byte."""

    name, level_count, digits, first_step = "int2", 3, 5, 1.2
    reply = FiveLevels


def _powers(base: int, count: int, like: Tensor) -> Tensor:
    return constant(tuple(base**place for place in range(count)), like.dtype, like.device)[:, None]


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(2, keepdim=True)
