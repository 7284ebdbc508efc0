"""Codecs, which quantise messages. Importing one here makes its name a `compression`."""

from torchdprox.gossip.compression.base import Codec, codec_named, validate
from torchdprox.gossip.compression.fitted import Int2
from torchdprox.gossip.compression.uniform import Int4, Int8

__all__ = ["Codec", "Int2", "Int4", "Int8", "codec_named", "validate"]
