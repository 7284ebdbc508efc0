"""Joins network namespaces by links that hold every packet back, where the kernel has no netem.

python -m benchmarks.harness.delay_line SECONDS NAMESPACE...     (started by links.py)

Host i has the address that ends in i + 1. Large packets keep the relay's own work small.
"""

import fcntl
import os
import select
import struct
import subprocess
import sys
import time
from collections import deque

_TUNSETIFF, _TUN_WITHOUT_HEADER = 0x400454CA, 0x1001


def plug(host: str) -> int:
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", b"wire", _TUN_WITHOUT_HEADER))
    subprocess.run(f"ip link set wire mtu 65000 netns {host}".split(), check=True)
    return device


def relay(devices: list[int], seconds: float) -> None:
    on_the_way: deque[tuple[float, bytes]] = deque()
    while True:
        wait = max(0.0, on_the_way[0][0] - time.monotonic()) if on_the_way else None
        for device in select.select(devices, [], [], wait)[0]:
            on_the_way.append((time.monotonic() + seconds, os.read(device, 1 << 16)))
        while on_the_way and on_the_way[0][0] <= time.monotonic():
            packet = on_the_way.popleft()[1]
            if packet[0] >> 4 == 4 and 1 <= packet[19] <= len(devices):  # IPv4, and its target.
                os.write(devices[packet[19] - 1], packet)


if __name__ == "__main__":
    plugged = [plug(host) for host in sys.argv[2:]]
    print("ready", flush=True)
    relay(plugged, float(sys.argv[1]))
