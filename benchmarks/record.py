"""Runs a benchmark, and keeps what it prints in benchmarks/results/NAME.txt.

python -m benchmarks.record NAME COMMAND...

COMMAND is what follows `python`, such as `-m benchmarks.costs.step`. The file also has the command,
the commit and the machine. Data files are named without their folders.
"""

import argparse
import os
import platform
import re
import shlex
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

RESULTS = Path(__file__).parent / "results"


def processor() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    return names[0] if names else platform.processor()


def header(command: list[str]) -> str:
    words = (Path(word).name if Path(word).is_absolute() else word for word in command)
    commit = subprocess.check_output(["git", "rev-parse", "--short", "HEAD"], text=True).strip()
    machine = f"{processor()}, {os.cpu_count()} cores, torch {version('torch')}"
    return f"$ python {shlex.join(words)}\n# Commit {commit}. {machine}.\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name")
    parser.add_argument("command", nargs=argparse.REMAINDER)
    args = parser.parse_args()
    lines, command = [header(args.command)], [sys.executable, "-u", *args.command]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            lines.append(line.rstrip() + "\n")
    if process.returncode:
        sys.exit(f"The benchmark failed with code {process.returncode}, so nothing was recorded.")
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{args.name}.txt").write_text("".join(lines))


if __name__ == "__main__":
    main()
