"""The group that carries host tensors among the ranks of any process group."""

from __future__ import annotations

import ipaddress
import os
import secrets
import socket
import weakref
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from torchdprox._shards import gather_plain
from torchdprox.gossip.communicator import GossipError

_BESIDE: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def backends_of(group: Any) -> dict[str, str]:
    """Return the name of the group's backend for each type of device."""
    return dict(pair.split(":") for pair in dist.get_backend_config(group).split(","))


def host_group(group: Any) -> Any:
    """Return the group itself, or else gloo among its ranks, who make the first call together."""
    if group not in _BESIDE:
        backends = backends_of(group)
        on_gloo = [device for device, name in backends.items() if name == "gloo"]
        if "cpu" in backends:
            _BESIDE[group] = None
        elif on_gloo:  # A group such as a Mac's "mps:gloo" refuses host tensors. Its backend not.
            _BESIDE[group] = group._get_backend(torch.device(on_gloo[0]))
        else:
            _BESIDE[group] = _connect(group)
    return _BESIDE[group] or group


def timeout_of(group: Any) -> timedelta:
    """Return the time-out of an NCCL group, which torch has no public way to read."""
    try:
        return group._get_backend(torch.device("cuda")).options._timeout
    except (AttributeError, RuntimeError):
        return timedelta(minutes=10)


def _connect(group: Any) -> Any:
    """gloo would listen on the host's name, which many machines resolve to loopback."""
    gloo: Any = dist.ProcessGroupGloo
    own = address_towards(os.environ.get("MASTER_ADDR") or socket.gethostname()) or "127.0.0.1"
    tokens, hosts = zip(*gather_plain([(secrets.token_hex(8), own)], group), strict=True)
    remote = [host for host in hosts if not ipaddress.ip_address(host).is_loopback]
    store = dist.distributed_c10d._get_process_group_store(group)
    store = dist.PrefixStore(f"torchdprox/{tokens[0]}", store)  # A store outlives a restart.
    try:
        host = (address_towards(remote[0]) if remote else None) or own
        interface = os.environ.get("GLOO_SOCKET_IFNAME", "").partition(",")[0]
        where = {"interface": interface} if interface else {"hostname": host}
        options = gloo._Options()
        options._devices, options._timeout = [gloo.create_device(**where)], timeout_of(group)
        return gloo(store, group.rank(), group.size(), options)
    except RuntimeError as error:
        raise GossipError(
            "The ranks could not connect over gloo, which carries what is sent from the host. Set "
            f"GLOO_SOCKET_IFNAME to an interface that they share. The cause was: {error}"
        ) from error


def address_towards(host: str, family: int = socket.AF_UNSPEC) -> str | None:
    """Return this machine's address on the route to a host, if there is one. Nothing is sent."""
    try:
        family, kind, _, _, address = socket.getaddrinfo(host, 9, family, socket.SOCK_DGRAM)[0]
        with socket.socket(family, kind) as probe:
            probe.connect(address)
            return probe.getsockname()[0]
    except OSError:
        return None
