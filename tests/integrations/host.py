"""The process that imports the frameworks, which takes longer than any test, and forks the ranks.

A pair of ranks serves one test after another. After a failure, a new pair takes over.
"""

import contextlib
import gc
import multiprocessing
import os
import tempfile
import time
import traceback
import warnings
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from tests.integrations.sites import Sites

_TIMEOUT = 120
_CONTEXT = multiprocessing.get_context("fork")
_pair = None


def prepare():
    os.environ.update(WORLD_SIZE="2", LOCAL_WORLD_SIZE="2", GROUP_RANK="0", OMP_NUM_THREADS="1")
    os.environ.update(TORCHELASTIC_RUN_ID="test", MASTER_ADDR="127.0.0.1", HF_HUB_OFFLINE="1")
    if Path("/sys/class/net/lo").exists():
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"


def run(test, arguments, is_last):
    """Run the test on both ranks, and return what went wrong."""
    global _pair
    if _pair is not None and _pair.module != test.__module__:  # Or each rank would import it.
        end_ranks()
    if _pair is None:
        _pair = _Pair(test.__module__)
    failures = _pair.run(test, arguments, is_last)
    if failures or is_last:
        end_ranks()
    return failures


def run_with_sites(test, arguments):
    end_ranks()
    gc.freeze()
    with contextlib.closing(Sites()) as sites:
        test(**arguments | {"sites": sites})


def end_ranks():
    global _pair
    if _pair is not None:
        _pair.end()
    _pair = None


class _Pair:
    def __init__(self, module):
        gc.freeze()  # Collections would otherwise walk all that was imported, again and again.
        self.module, self._folder = module, tempfile.TemporaryDirectory()
        self._pipes, self._processes = [], []
        for rank in range(2):
            pipe, far_end = _CONTEXT.Pipe()
            self._pipes.append(pipe)
            arguments = rank, far_end, self._pipes, self._folder.name
            self._processes.append(_CONTEXT.Process(target=_serve, args=arguments))
            self._processes[-1].start()
            far_end.close()

    def run(self, *request):
        for pipe in self._pipes:
            pipe.send(request)
        deadline = time.monotonic() + _TIMEOUT
        answers = [_answer(pipe, deadline) for pipe in self._pipes]
        return [f"rank {rank}: {answer}" for rank, answer in enumerate(answers) if answer]

    def end(self):
        for process in self._processes:
            process.kill()
            process.join()
        self._folder.cleanup()


def _answer(pipe, deadline):
    try:
        return pipe.recv() if pipe.poll(max(0, deadline - time.monotonic())) else "timed out"
    except (EOFError, ConnectionError):
        return "died"


def _serve(rank, pipe, hosts_pipes, folder):
    for inherited in hosts_pipes:  # So that the rank notices if the host is killed.
        inherited.close()
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank))
    torch.set_num_threads(1)
    warnings.filterwarnings("error", ".*running statistics")
    try:
        store, timeout = f"file://{folder}/store", timedelta(seconds=60)
        dist.init_process_group("gloo", store, timeout, world_size=2, rank=rank)
        is_last = False
        while not is_last:
            test, arguments, is_last = pipe.recv()
            torch.manual_seed(rank)
            test(**arguments | {"rank": rank})
            pipe.send(None)
    except BaseException:
        pipe.send(traceback.format_exc())
    finally:
        os._exit(0)  # The other rank then fails at once, if it waits for this one.
