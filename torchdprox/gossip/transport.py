"""The names of 0.1.0 and 0.2.0, for their programs and pickles. See `transports`."""

from torchdprox.gossip.transports.base import Message, Transfers, as_timeout, in_background
from torchdprox.gossip.transports.process_group import ProcessGroupTransport as Transport

__all__ = ["Message", "Transfers", "Transport", "as_timeout", "in_background"]
