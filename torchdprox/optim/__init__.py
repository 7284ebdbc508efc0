"""The optimizers."""

from torchdprox.optim.decentralized.optimizer import Decentralized
from torchdprox.optim.dprox.optimizer import DProx
from torchdprox.optim.dprox.rule import Iterates
from torchdprox.optim.streaming.optimizer import Streaming

__all__ = ["DProx", "Decentralized", "Iterates", "Streaming"]
