"""Removing heads from `nn.MultiheadAttention`, whose heads must otherwise fill `embed_dim`."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchdprox.shrink import layers
from torchdprox.shrink.layers import Axis, Role
from torchdprox.weights.axes import used

_SEPARATE = ("q_proj_weight", "k_proj_weight", "v_proj_weight")


class NarrowAttention(nn.MultiheadAttention):
    """`nn.MultiheadAttention` in which `num_heads * head_dim` is less than `embed_dim`.

    Its methods keep to the part of Python that `torch.jit.script` compiles.
    """

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        if query.is_nested:  # `nn.TransformerEncoder` packs padded batches so, for self-attention.
            x = query.to_padded_tensor(0.0)
            lengths = torch.tensor([sequence.size(0) for sequence in query.unbind()])
            present = (torch.arange(x.size(1)) < lengths[:, None]).to(x.device)
            output, _ = self._attend(x, x, x, ~present, None, False, False)
            return torch._nested_tensor_from_mask(output, present, mask_check=False), None
        if is_causal and attn_mask is None:
            raise RuntimeError("is_causal is only a hint about attn_mask. Pass that mask too.")

        batched = query.dim() == 3
        if not batched:
            query, key, value = query[None], key[None], value[None]
        elif not self.batch_first:
            query, key, value = query.transpose(0, 1), key.transpose(0, 1), value.transpose(0, 1)
        output, weights = self._attend(
            query, key, value, key_padding_mask, attn_mask, need_weights, is_causal
        )
        if weights is not None:
            weights = weights.mean(1) if average_attn_weights else weights
            weights = weights if batched else weights[0]
        if not batched:
            return output[0], weights
        return output if self.batch_first else output.transpose(0, 1), weights

    def _attend(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        padding: Tensor | None,
        pairs: Tensor | None,
        need_weights: bool,
        is_causal: bool,
    ) -> tuple[Tensor, Tensor | None]:
        """Attention on batches that come first, and each head's weights if they are needed."""
        q, k, v = self._project(query, 0), self._project(key, 1), self._project(value, 2)
        is_causal = is_causal and padding is None and not need_weights
        mask = None if is_causal else self._mask(pairs, padding, q)
        dropout = self.dropout if self.training else 0.0
        weights: Tensor | None = None
        if need_weights:
            scores = q @ k.transpose(2, 3) / math.sqrt(self.head_dim)
            if mask is not None:
                scores = scores + mask
            weights = F.dropout(scores.softmax(-1), dropout, self.training)
            mixed = weights @ v
        else:
            mixed = F.scaled_dot_product_attention(q, k, v, mask, dropout, is_causal)
        joined = mixed.transpose(1, 2).flatten(2)
        return F.linear(joined, self.out_proj.weight, self.out_proj.bias), weights

    def _project(self, x: Tensor, part: int) -> Tensor:
        """The queries (0), keys (1) or values (2), of shape (batch, heads, length, head_dim)."""
        if self.in_proj_weight is not None:
            weight = self.in_proj_weight.chunk(3)[part]
        else:
            weight = [self.q_proj_weight, self.k_proj_weight, self.v_proj_weight][part]
        bias = None if self.in_proj_bias is None else self.in_proj_bias.chunk(3)[part]
        heads = F.linear(x, weight, bias).unflatten(2, (self.num_heads, self.head_dim))
        return heads.transpose(1, 2)

    def _mask(self, pairs: Tensor | None, padding: Tensor | None, q: Tensor) -> Tensor | None:
        """The sum of both masks, to add to scores of shape (batch, heads, queries, keys)."""
        batch = q.size(0)
        mask: Tensor | None = None
        if pairs is not None:
            mask = _additive(pairs, q)
            if pairs.dim() == 3:
                if pairs.size(0) != batch * self.num_heads:
                    raise ValueError(
                        f"attn_mask has {pairs.size(0)} matrices for a batch of {batch}, but "
                        f"shrinking left {self.num_heads} heads. Pass one matrix, or one for each "
                        "of those."
                    )
                mask = mask.unflatten(0, (batch, self.num_heads))
        if padding is not None:
            by_key = _additive(padding, q).reshape(batch, 1, 1, -1)
            mask = by_key if mask is None else mask + by_key
        return mask


def _additive(mask: Tensor, like: Tensor) -> Tensor:
    if mask.is_floating_point():
        return mask.to(like.dtype)
    return torch.zeros_like(mask, dtype=like.dtype).masked_fill(mask, -math.inf)


def narrow(attention: nn.MultiheadAttention) -> None:
    """Let the module compute with the heads that it has left."""
    attention.__class__ = NarrowAttention
    attention._qkv_same_embed_dim = False  # Keeps the encoder layer off its fused kernel.


def dead_heads(attention: Any) -> tuple[Tensor, Tensor]:
    """The heads that the output never reads, and those whose values are constant."""
    read, varying = used(attention.out_proj.weight, 1), used(_weights(attention)[2], 0)
    return ~read.view(attention.num_heads, -1).any(1), ~varying.view(attention.num_heads, -1).any(1)


def obstacle(attention: nn.MultiheadAttention) -> str | None:
    if type(attention) not in (nn.MultiheadAttention, NarrowAttention):
        return "the heads of a subclass of nn.MultiheadAttention cannot be removed"
    if attention.bias_k is not None or attention.add_zero_attn:
        return "heads cannot be removed under add_bias_kv or add_zero_attn"
    return None


def remove_heads(attention: Any) -> bool:
    """Remove the dead heads but one of all. Return whether there were any to remove."""
    unread, constant = dead_heads(attention)
    keep = ~(unread | constant)
    keep[0] |= not keep.any()
    if keep.all():
        return False
    rows, output = keep.repeat_interleave(attention.head_dim), attention.out_proj
    if (values := _biases(attention)[2]) is not None:  # Attention weights add up to one.
        layers.add_to_bias(output, output.weight[:, ~rows] @ values[~rows])
    Axis(output, Role.INPUTS).cut(rows)
    for name in ("in_proj_weight", "in_proj_bias", *_SEPARATE):
        layers.select(attention, name, 0, rows if name in _SEPARATE else rows.repeat(3))
    attention.num_heads = int(keep.sum())
    narrow(attention)
    return True


def _weights(attention: Any) -> Any:
    packed = attention.in_proj_weight
    return [getattr(attention, name) for name in _SEPARATE] if packed is None else packed.chunk(3)


def _biases(attention: Any) -> Any:
    return [None] * 3 if attention.in_proj_bias is None else attention.in_proj_bias.chunk(3)
