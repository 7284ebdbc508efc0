"""What carries tensors between processes. A new transport subclasses `Transport`."""

from torchdprox.gossip.transports.base import Message, Transport
from torchdprox.gossip.transports.process_group import ProcessGroupTransport

__all__ = ["Message", "ProcessGroupTransport", "Transport"]
