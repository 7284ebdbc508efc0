"""Shows the threads that serve newcomers what the workers hold alike, in host memory."""

from __future__ import annotations

import weakref
from collections import deque
from concurrent import futures

from torchdprox.optim.engine.rule import Common
from torchdprox.optim.participant import Participant


class HostView:
    """Weights on the host are read in place. Those on a device are copied by the training thread.

    Args:
        timeout: Seconds to wait for that thread. The newcomer then turns to other workers.
    """

    def __init__(self, member: Participant, timeout: float) -> None:
        self._member = weakref.ref(member)  # The port's thread must not keep the worker in the run.
        self._timeout = timeout
        self._requests: deque[futures.Future[Common]] = deque()

    def look(self) -> Common | None:
        """Any thread may call this. None means that the worker is gone, or is busy."""
        if (member := self._member()) is None:
            return None
        if all(param.is_cpu for param in member.parameters):
            return member.common()
        del member
        self._requests.append(request := futures.Future[Common]())
        return request.result() if futures.wait([request], self._timeout).done else None

    def serve(self) -> None:
        """Answer those who wait, with one copy of each tensor."""
        if self._requests and (member := self._member()) is not None:
            common = member.common()
            copies = [tensor.detach().to("cpu", copy=True) for tensor in common.tensors]
            while self._requests:
                self._requests.popleft().set_result(common._replace(tensors=copies))
