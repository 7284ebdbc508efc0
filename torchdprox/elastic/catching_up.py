"""Turns what newcomers have fetched into what the members now hold, while all wait."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchdprox.elastic import rounding
from torchdprox.elastic.contact import Contact
from torchdprox.elastic.crew import Crew
from torchdprox.elastic.fetching import SERVICE, Chunk, Fetch, Supplier, cut
from torchdprox.elastic.host_view import HostView
from torchdprox.elastic.links import Links
from torchdprox.elastic.port import Port
from torchdprox.gossip.communicator import Communicator
from torchdprox.optim.participant import Participant

_Grids = dict[int, Tensor]  # By the number of their chunk.


class CatchUp:
    """Both sides of a join, for an optimizer whose workers share an anchor.

    Args:
        timeout: Seconds for which a member may be silent while it is fetched from.
        patience: The same for a newcomer.
    """

    def __init__(
        self,
        member: Participant,
        contact: Contact,
        crew: Crew,
        port: Port,
        timeout: float,
        patience: float,
    ) -> None:
        self._crew = crew
        self._member, self._contact, self._port, self._timeout = member, contact, port, timeout
        self._fetch: Fetch | None = None
        self._view = view = HostView(member, timeout / 2)

        def look() -> Any:
            common = view.look()
            return common and (common, contact.settings, patience)

        self._supplier = port.services[SERVICE] = Supplier(look)

    def serve(self) -> None:
        """Call this often, between changes of the state. Only this thread may read a device."""
        self._view.serve()

    def fetch(self) -> None:
        """Copy the anchor from the workers that are ahead, unless that has been done."""
        contact = self._contact
        if self._fetch is not None and self._fetch.copies:
            return
        self.drop_copy()
        try:
            outlook = contact.report(fetching=True, asking=False, note=None, addresses=None)
            if outlook and outlook.offers:
                own, offers = self._member.common(), outlook.offers
                self._fetch = Fetch(own, contact.settings, offers, self._port, self._timeout)
                self._fetch.run(contact.status.name)
        finally:
            contact.report(fetching=False)

    def drop_copy(self) -> None:
        if self._fetch is not None:
            self._fetch.close()
        self._fetch = None

    def offer(self) -> None:
        """Let newcomers fetch from this worker."""
        self._contact.report(offer=self._port.address)

    def supply(
        self,
        communicator: Communicator,
        links: Links,
        tensors: list[Tensor],
        leader: int,
        needy: list[int],
    ) -> Iterator[Tensor | None]:
        """See `Supply`."""
        is_needy, common = links.rank in needy, self._member.common()
        fetched = self._fetch.copies if self._fetch and is_needy else {}
        claims = communicator.gather({token: list(copies) for token, copies in fetched.items()})
        sent = {
            peer: {} if is_needy else self._copies_of(claims[peer], common.epoch) for peer in needy
        }
        on_host = [tensor.detach().cpu() for tensor in tensors]
        update = _Update(communicator, links, on_host, cut(common), sent)
        update.share_grids(self._crew)
        for copies in fetched.values():
            update.received |= copies
        update.send_changes()
        for peer in needy:
            update.send_the_rest(leader, peer)
        return update.results(is_needy)

    def _copies_of(self, claims: dict[str, list[int]], epoch: object) -> dict[int, Tensor]:
        """Return what a worker has from this one. A copy from before a jump is too far off."""
        usable: dict[int, Tensor] = {}
        for token, numbers in claims.items():
            copies = self._supplier.copies.get(token, {})
            usable |= {
                n: copies[n].values for n in numbers if n in copies and copies[n].epoch is epoch
            }
        return usable


class _Update:
    """One hand-over. All members build it together, and so agree on the grids.

    Args:
        sent: For each needy worker, the copies of chunks that it has from this one.

    Attributes:
        received: A needy worker's chunks.
    """

    def __init__(
        self,
        communicator: Communicator,
        links: Links,
        tensors: list[Tensor],
        chunks: list[Chunk],
        sent: dict[int, dict[int, Tensor]],
    ) -> None:
        self._links, self._tensors, self._sent, self._chunks = links, tensors, sent, chunks
        self.received: dict[int, Tensor] = {}
        self._plans: dict[tuple[int, int], list[int]] = {}  # The chunks, by source and receiver.
        self._grids: _Grids = {}
        offers = {peer: _packed(self._finest_grids(copies)) for peer, copies in sent.items()}
        for source, offered in enumerate(communicator.gather(offers)):
            for peer, packed in offered.items():
                self._plans[source, peer] = packed[0]
                for number, grid in _unpacked(packed, self._chunks).items():
                    self._coarsen(number, grid)

    def share_grids(self, crew: Crew) -> None:
        """What a worker's processes replicate, as under DDP, they must all round alike."""
        crew.confirm()
        numbers = {chunk: number for number, chunk in enumerate(self._chunks)}
        for grids in crew.gather({self._chunks[n]: grid for n, grid in self._grids.items()}):
            for chunk in grids.keys() & numbers.keys():
                self._coarsen(numbers[chunk], grids[chunk])

    def send_changes(self) -> None:
        links, grids = self._links, self._grids
        for (source, peer), numbers in self._plans.items():
            if source == links.rank:
                copies = self._sent[peer]
                codes = [rounding.encode(self._own(n), copies[n], grids[n]) for n in numbers]
                _send(links, peer, codes)
            elif peer == links.rank and numbers:
                lengths = [rounding.code_length(grids[number]) for number in numbers]
                parts = _receive(links, source, sum(lengths), torch.uint8).split(lengths)
                for n, part in zip(numbers, parts, strict=True):
                    self.received[n] = rounding.decode(self.received[n], grids[n], part)

    def send_the_rest(self, leader: int, peer: int) -> None:
        """Send in full whatever a worker has no usable copy of."""
        links = self._links
        planned = {n for (_, to), numbers in self._plans.items() if to == peer for n in numbers}
        for number, chunk in enumerate(self._chunks):
            if number not in planned and links.rank == leader:
                _send(links, peer, [self._rounded(number)])
            elif number not in planned and links.rank == peer:
                dtype = self._tensors[chunk.tensor].dtype
                self.received[number] = _receive(links, leader, chunk.stop - chunk.start, dtype)

    def results(self, is_needy: bool) -> Iterator[Tensor | None]:
        """Yield one tensor at a time, so that memory holds no second model."""
        by_tensor: list[list[int]] = [[] for _ in self._tensors]
        for number, chunk in enumerate(self._chunks):
            by_tensor[chunk.tensor].append(number)
        changed = {number for number, grid in self._grids.items() if not rounding.is_idle(grid)}
        for tensor, numbers in zip(self._tensors, by_tensor, strict=True):
            if numbers and (is_needy or not changed.isdisjoint(numbers)):
                parts = map(self.received.pop if is_needy else self._rounded, numbers)
                yield torch.cat(list(parts)).view(tensor.shape)
            else:
                yield None

    def _coarsen(self, number: int, grid: Tensor) -> None:
        self._grids[number] = grid.maximum(self._grids.get(number, grid))

    def _finest_grids(self, copies: dict[int, Tensor]) -> _Grids:
        grids = {n: rounding.grid_between(self._own(n), copy) for n, copy in copies.items()}
        return {number: grid for number, grid in grids.items() if grid is not None}

    def _own(self, number: int) -> Tensor:
        return self._chunks[number].of(self._tensors)

    def _rounded(self, number: int) -> Tensor:
        grid = self._grids.get(number)
        return self._own(number) if grid is None else rounding.rounded(self._own(number), grid)


def _packed(grids: _Grids) -> tuple[list[int], Tensor | None]:
    """Each tensor is a message of its own, and would wait for the link's delay."""
    return list(grids), torch.cat(list(grids.values())) if grids else None


def _unpacked(packed: tuple[list[int], Tensor | None], chunks: list[Chunk]) -> _Grids:
    numbers, joined = packed
    lengths = [rounding.blocks_in(chunks[n].stop - chunks[n].start) for n in numbers]
    return {} if joined is None else dict(zip(numbers, joined.split(lengths), strict=True))


def _send(links: Links, peer: int, parts: list[Tensor]) -> None:
    if any(part.numel() for part in parts):
        data = torch.cat(parts).view(torch.uint8)
        links.swap([(peer, data)], [], "anchor", "the hand-over of state")()


def _receive(links: Links, peer: int, length: int, dtype: torch.dtype) -> Tensor:
    values = torch.empty(length, dtype=dtype, device="cpu")
    if length:
        links.swap([], [(peer, values.view(torch.uint8))], "anchor", "the hand-over of state")()
    return values
