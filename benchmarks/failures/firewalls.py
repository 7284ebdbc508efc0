"""Three sites at 100 Mbit/s, of which two let no connection in, and a coordinator that relays.

python -m benchmarks.failures.firewalls FILE FILE FILE [--parts ...]     (as root)

"lora" runs examples/across_sites.py on a text each, through a late join and a kill. "relay" times
steps that the links limit, with and without the firewalls.
"""

import argparse
import hashlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import torch

import torchdprox as tdp
from benchmarks.failures.sites import hub_of, run
from benchmarks.harness.links import namespaces
from torchdprox.elastic.credentials import write_new

EXAMPLE = Path(__file__).parents[2] / "examples" / "across_sites.py"
SITES, CLOSED, HUB, MEGABITS = ("north", "south", "west"), (2, 3), "10.77.0.1:29520", 100
PORT, PATIENCE = 29521, 900


class Hosts:
    """Host 0 coordinates, and the others are the sites."""

    def __init__(self, names: list[str], folder: Path, cleanup: ExitStack) -> None:
        self.names, self.folder, self._cleanup = names, folder, cleanup

    def start(self, host: int, *arguments: str) -> subprocess.Popen[bytes]:
        """Run `python ARGUMENTS` in the folder, whose file HOST.log gets the output."""
        log = self._cleanup.enter_context((self.folder / f"{host}.log").open("a"))
        root, command = str(EXAMPLE.parents[1]), ["ip", "netns", "exec", self.names[host]]
        environment = os.environ | {
            "OMP_NUM_THREADS": "1",
            "HF_HUB_OFFLINE": "1",
            "PYTHONPATH": root,
        }
        process = subprocess.Popen(
            [*command, sys.executable, *arguments],
            cwd=self.folder,
            env=environment,
            stdout=log,
            stderr=log,
        )
        self._cleanup.callback(process.kill)
        return process

    def log(self, host: int) -> str:
        return (self.folder / f"{host}.log").read_text()

    def firewall(self, action: str) -> None:
        """With "add", whoever dials a closed site's only port gets no answer. "del" undoes that."""
        for host in CLOSED:
            run(f"ip -n {self.names[host]} rule {action} ipproto tcp sport {PORT} blackhole")


@contextmanager
def network() -> Iterator[Hosts]:
    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        hosts = Hosts(cleanup.enter_context(namespaces(4, MEGABITS)), folder, cleanup)
        for port in range(4):  # What a host receives is limited too.
            limit = f"tbf rate {MEGABITS}mbit burst 256kb latency 50ms"
            run(f"tc -n {hub_of(hosts.names)} qdisc add dev port{port} root {limit}")
        write_new(folder / "run.pem")
        hosts.start(
            0, "-m", "torchdprox.elastic", "--bind", HUB, "--credentials", "run.pem", "--relay"
        )
        yield hosts


def wait_until(condition: Callable[[], object], processes: Sequence[subprocess.Popen]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if any(process.poll() for process in processes) or time.monotonic() > deadline:
            raise RuntimeError("A site failed, or the run hangs.")
        time.sleep(0.1)


def lora(texts: Sequence[Path], steps: int) -> None:
    from huggingface_hub import snapshot_download

    model = snapshot_download(
        "distilbert/distilgpt2", allow_patterns=["*.json", "*.txt", "*.safetensors"]
    )

    def start(site: int) -> subprocess.Popen[bytes]:
        options = f"--coordinator {HUB} --bind 0.0.0.0:{PORT} --steps {steps} --batch 1".split()
        text = str(texts[site].resolve())
        return hosts.start(1 + site, str(EXAMPLE), SITES[site], text, "--model", model, *options)

    with network() as hosts:
        hosts.firewall("add")
        sites = [start(0), start(1)]
        try:
            wait_until(lambda: "'loss'" in hosts.log(1), sites)
            sites.append(start(2))
            wait_until(lambda: "+west" in hosts.log(0) and "'loss'" in hosts.log(3), sites)
            sites[1].kill()
            sites[1] = start(1)
            wait_until(lambda: all(site.poll() == 0 for site in sites), sites)
        except RuntimeError:
            print(*(hosts.log(host)[-3000:] for host in range(1 + len(sites))), file=sys.stderr)
            raise
        print(*(line[9:] for line in hosts.log(0).splitlines() if "in the run" in line), sep="\n")
        for host, site in enumerate(SITES, start=1):
            adapter = hosts.folder / "sites" / site / "adapter" / "adapter_model.safetensors"
            (loss,) = (line for line in hosts.log(host).splitlines() if "held-out loss" in line)
            print(f"{loss}. Its adapter is {hashlib.sha256(adapter.read_bytes()).hexdigest()[:16]}")


def time_steps(name: str) -> None:
    """At a site: print the seconds of a step of 17 MB of weights, which travel uncompressed."""
    torch.manual_seed(0)
    params = [torch.zeros(1 << 19, requires_grad=True) for _ in range(8)]
    options = {"name": name, "credentials": "run.pem", "bind": f"0.0.0.0:{PORT}"}
    gossip = tdp.ElasticGossip(tdp.topology.complete, HUB, initial_workers=3, **options)
    optimizer, times = tdp.Streaming(torch.optim.SGD(params), gossip), []
    for param in params:
        param.grad = torch.randn_like(param)
    for _ in range(41):
        optimizer.step()
        times.append(time.perf_counter())
    optimizer.finalize()
    print(json.dumps((times[-1] - times[8]) / 32))


def relay(turns: int) -> None:
    def seconds() -> float:
        call = "from benchmarks.failures.firewalls import time_steps; time_steps({!r})"
        sites = [hosts.start(1 + at, "-c", call.format(name)) for at, name in enumerate(SITES)]
        wait_until(lambda: all(site.poll() == 0 for site in sites), sites)
        return max(json.loads(hosts.log(host).splitlines()[-1]) for host in (1, 2, 3))

    def relayed_bytes() -> int:
        (link,) = json.loads(run(f"ip -n {hosts.names[0]} -s -j link show wire"))
        return link["stats64"]["tx"]["bytes"]

    ratios = []
    with network() as hosts:
        for _ in range(turns):
            direct, before = seconds(), relayed_bytes()
            hosts.firewall("add")
            ratios.append(direct / (relayed := seconds()))
            hosts.firewall("del")
            print(
                f"A step takes {direct * 1e3:.0f} ms directly, and {relayed * 1e3:.0f} ms with "
                f"{(relayed_bytes() - before) / 1e6:.0f} MB through the relay"
            )
    print(f"The relay keeps {statistics.median(ratios):.2f} of the throughput")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", nargs=3, type=Path)
    parser.add_argument("--parts", nargs="+", choices=["lora", "relay"], default=["lora", "relay"])
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--turns", type=int, default=3)
    args = parser.parse_args()
    if "lora" in args.parts:
        lora(args.texts, args.steps)
    if "relay" in args.parts:
        relay(args.turns)


if __name__ == "__main__":
    main()
