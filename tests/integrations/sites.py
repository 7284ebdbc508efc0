"""A coordinator and the sites of an elastic run, each forked from the host."""

import multiprocessing
import os
import time
import traceback
import warnings

import torch

from torchdprox.elastic.coordinator import Coordinator

_TIMEOUT = 150
_CONTEXT = multiprocessing.get_context("fork")


class Sites:
    def __init__(self):
        self._started = []

    def coordinate(self, **options):
        """Start a coordinator, and return its address."""
        pipe, far_end = _CONTEXT.Pipe()

        def serve():
            coordinator = Coordinator("127.0.0.1:0", start_window=0, **options)
            far_end.send(coordinator.address)
            coordinator.serve_forever()

        self.start(serve)
        assert pipe.poll(_TIMEOUT)
        return pipe.recv()

    def start(self, function, *arguments, **options):
        self._started.append(site := Site(lambda: function(*arguments, **options)))
        return site

    def close(self):
        for site in self._started:
            site.process.kill()
            site.process.join()


class Site:
    def __init__(self, function):
        self._pipe, far_end = _CONTEXT.Pipe()
        self.process = _CONTEXT.Process(target=_serve, args=(function, far_end))
        self.process.start()
        far_end.close()

    def result(self):
        """Return what the function did, or None if the process was killed."""
        assert self._pipe.poll(_TIMEOUT), "timed out"
        try:
            error, result, self.warnings = self._pipe.recv()
        except EOFError:
            return None
        assert error is None, f"{error}\n{self.warnings}"
        return result


def wait_for(condition):
    deadline = time.monotonic() + _TIMEOUT
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def _serve(function, pipe):
    for name in ("WORLD_SIZE", "LOCAL_WORLD_SIZE", "GROUP_RANK", "TORCHELASTIC_RUN_ID"):
        os.environ.pop(name, None)
    torch.set_num_threads(1)
    error = result = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = function()
        except BaseException:
            error = traceback.format_exc()
    pipe.send((error, result, "\n".join(str(warning.message) for warning in caught)))
    os._exit(0)
