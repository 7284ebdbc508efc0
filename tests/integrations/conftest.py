"""Runs each test that takes `rank` on two ranks, and each that takes `sites` in the host."""

import inspect
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pytest

from tests.integrations import host


def pytest_configure(config):
    config.addinivalue_line("markers", "ends_ranks: each rank's process ends with the test")


@pytest.fixture(scope="package")
def host_process():
    context = multiprocessing.get_context("forkserver")
    with ProcessPoolExecutor(1, context, initializer=host.prepare) as process:
        yield process
        process.submit(host.end_ranks).result()


@pytest.fixture
def rank(host_process):
    """Stands for the rank, which each of the two fills in."""


@pytest.fixture
def sites(host_process):
    """Stands for a `Sites`, which the host fills in."""


@pytest.fixture
def folder(tmp_path):
    """One that both ranks share, and that does not exist yet."""
    return tmp_path / "run"


def pytest_pyfunc_call(pyfuncitem):
    fixtures, test = pyfuncitem.funcargs, pyfuncitem.obj
    if "rank" not in fixtures and "sites" not in fixtures:
        return None
    arguments = {name: fixtures[name] for name in inspect.signature(test).parameters}
    if "sites" in fixtures:
        fixtures["host_process"].submit(host.run_with_sites, test, arguments).result()
        return True
    is_last = pyfuncitem.get_closest_marker("ends_ranks") is not None
    if failures := fixtures["host_process"].submit(host.run, test, arguments, is_last).result():
        pytest.fail("\n".join(failures), pytrace=False)
    return True
