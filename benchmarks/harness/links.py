"""Starts ranks on loopback, or in network namespaces joined by slow links."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import psutil

from benchmarks.harness import delay_line

_TIME_LIMIT = 3 * 3600


def own_address() -> str:
    """On a rank, where the others reach it."""
    is_local = os.environ["GLOO_SOCKET_IFNAME"] == "lo"
    return "127.0.0.1" if is_local else f"10.77.0.{int(os.environ['RANK']) + 1}"


def bytes_sent() -> int:
    """On a rank, what its interface has sent, headers included."""
    return psutil.net_io_counters(pernic=True)[os.environ["GLOO_SOCKET_IFNAME"]].bytes_sent


@contextmanager
def namespaces(count: int, megabits: int, delay: float = 0) -> Iterator[list[str]]:
    """Create hosts on a private bridge, each limited in what it sends. Needs root and iproute2.

    With `delay`, every packet also takes that many seconds to arrive.
    """

    def run(command: str) -> None:
        subprocess.run(command.split(), check=True)

    hub, *hosts = (f"dprox{os.getpid()}-{name}" for name in ["hub", *range(count)])
    with ExitStack() as cleanup:
        for name in [hub, *hosts]:
            run(f"ip netns add {name}")
            cleanup.callback(run, f"ip netns delete {name}")
        run(f"ip -n {hub} link add switch up type bridge")
        if delay:
            relay = [
                "ip",
                "netns",
                "exec",
                hub,
                sys.executable,
                "-m",
                delay_line.__name__,
            ]
            line = subprocess.Popen([*relay, str(delay), *hosts], stdout=subprocess.PIPE)
            cleanup.callback(line.kill)
            line.stdout.readline()
        for index, host in enumerate(hosts):
            if not delay:
                run(f"ip -n {hub} link add port{index} type veth peer name wire netns {host}")
                run(f"ip -n {hub} link set port{index} master switch up")
            run(f"ip -n {host} address add 10.77.0.{index + 1}/24 dev wire")
            run(f"ip -n {host} link set wire up")
            run(f"ip -n {host} link set lo up")
            limit = f"tbf rate {megabits}mbit burst 256kb latency 50ms"
            run(f"tc -n {host} qdisc add dev wire root {limit}")
        yield hosts


def launch(arguments: Sequence[str], ranks: int, megabits: int | None, delay: float = 0) -> str:
    """Run `python ARGUMENTS` on each rank, and return what rank 0 prints."""
    with ExitStack() as cleanup:
        folder = cleanup.enter_context(tempfile.TemporaryDirectory())
        output = cleanup.enter_context(tempfile.TemporaryFile("w+"))
        hosts = cleanup.enter_context(namespaces(ranks, megabits, delay)) if megabits else []
        processes = []
        for rank in range(ranks):
            environment = os.environ | {
                "RANK": str(rank),
                "WORLD_SIZE": str(ranks),
                "STORE": f"file://{folder}/store",
                "GLOO_SOCKET_IFNAME": "wire" if hosts else "lo",
                "OMP_NUM_THREADS": "1",
                "LOGURU_LEVEL": "WARNING",  # Quietens decent-dp.
            }
            prefix = ["ip", "netns", "exec", hosts[rank]] if hosts else []
            stdout = subprocess.DEVNULL if rank else output
            command = [*prefix, sys.executable, *arguments]
            processes.append(subprocess.Popen(command, env=environment, stdout=stdout))
            cleanup.callback(processes[-1].kill)
        deadline = time.monotonic() + _TIME_LIMIT
        while (codes := [process.poll() for process in processes]) != [0] * ranks:
            if any(codes) or time.monotonic() > deadline:
                raise RuntimeError(f"The ranks failed or ran out of time; exit codes: {codes}.")
            time.sleep(0.5)
        output.seek(0)
        return output.read()
