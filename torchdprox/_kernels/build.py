"""Builds native.cpp once for each compiler, processor and torch, and keeps the result."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import torch

from torchdprox._kernels import trust

_SOURCE = Path(__file__).with_name("native.cpp")
# Without contraction into fused multiply-adds, the result is the same on any CPU.
_FLAGS = "-std=c++17 -O3 -fno-trapping-math -fno-math-errno -ffp-contract=off -shared -fPIC"
# Given to the compiler proper and not to its driver, -fopenmp links no runtime, which would be a
# second one beside torch's. The library then loads only if torch's has the functions that it calls.
_THREADS = "-Xpreprocessor -fopenmp" if sys.platform == "linux" else "-fopenmp-simd"
_OPTIONAL_FLAGS = (f"-march=native {_THREADS}", "-march=native -fopenmp-simd", "-fopenmp-simd", "")


def library() -> ctypes.CDLL | str:
    """Return the library, or the reason why there is none."""
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.environ.get("TORCHDPROX_CACHE") or os.path.join(cache, "torchdprox")
    return _library(os.environ.get("CXX") or "c++", Path(folder))


@functools.cache
def _library(compiler: str, folder: Path) -> ctypes.CDLL | str:
    command = shlex.split(compiler)
    if not command or (program := shutil.which(command[0])) is None:
        return f"{compiler} was not found"
    try:
        return _load_or_build(command, trust.own_folder(folder), _key(compiler, Path(program)))
    except trust.ExposedError as error:
        warnings.warn(
            f"The kernel cache {folder} is not used, since {error}. Each process builds the "
            "kernels anew. Change that, or set TORCHDPROX_CACHE to a directory of your own.",
            RuntimeWarning,
            stacklevel=2,
        )
    except OSError:
        pass  # The cache cannot be written, or its file system allows no programs.
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as private:
            return _load_or_build(command, trust.own_folder(Path(private)), "kernels")
    except OSError as error:
        return str(error)


def _load_or_build(command: list[str], folder: Path, key: str) -> ctypes.CDLL | str:
    with _locked(folder / f"{key}.lock"):
        for path in folder.glob(f"{key}-*.so"):
            # Loading a damaged one could end the process.
            if trust.is_own_file(path) and path.name == _name(key, path):
                return ctypes.CDLL(str(path))
        with tempfile.TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as scratch:
            return _build(command, Path(scratch, "built.so"), folder, key)


def _build(command: list[str], built: Path, folder: Path, key: str) -> ctypes.CDLL | str:
    """Keep and return the first variant that compiles and loads, or else why the last did not."""
    for optional in _OPTIONAL_FLAGS:
        arguments = [*command, *_FLAGS.split(), *optional.split(), str(_SOURCE), "-o", str(built)]
        try:
            subprocess.run(arguments, check=True, capture_output=True, timeout=120)
        except subprocess.CalledProcessError as error:
            reason = error.stderr.decode(errors="replace").strip()[-300:] or f"{command[0]} failed"
            continue
        except (OSError, subprocess.TimeoutExpired) as error:
            return str(error)
        built.chmod(0o700)
        kept = built.replace(folder / _name(key, built))
        try:
            return ctypes.CDLL(str(kept))
        except OSError as error:
            kept.unlink(missing_ok=True)
            reason = str(error)
            if "symbol" not in reason:  # Only a missing OpenMP function is worth another try.
                raise
    return reason


def _key(compiler: str, program: Path) -> str:
    """Machines that share a home directory may have different processors."""
    processor = [platform.machine(), platform.node()]
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        processor = [line for line in lines if line.startswith(("flags", "Features"))][
            :1
        ] or processor
    tools = compiler, program.resolve().stat().st_mtime, torch.__file__, torch.__version__
    facts = tools, _FLAGS, _OPTIONAL_FLAGS, processor
    return hashlib.sha256(_SOURCE.read_bytes() + repr(facts).encode()).hexdigest()[:16]


def _name(key: str, path: Path) -> str:
    return f"{key}-{zlib.crc32(path.read_bytes()):08x}.so"


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Let one of several ranks build. Without the lock each does, which is only slower."""
    with open(path, "a", opener=_open_no_link) as file:
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX)
        yield


def _open_no_link(path: str, flags: int) -> int:
    return os.open(path, flags | getattr(os, "O_NOFOLLOW", 0), 0o600)
