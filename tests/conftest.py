import gc
import os
from collections import Counter

import pytest
import torch
import torch._dynamo  # Every optimizer imports it, and its objects should be frozen too.

os.environ.setdefault("MPLBACKEND", "Agg")
torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out what is marked as slow")
    parser.addoption("--rest", action="store_true", help="run only what --quick leaves out")


def pytest_collection_modifyitems(config, items):
    seen = Counter()

    def is_quick(item):
        if (slow := item.get_closest_marker("slow")) is None:
            return True
        seen[item.function] += 1
        if (sample := slow.kwargs.get("sample")) == "first":
            return seen[item.function] == 1
        return sample is not None and (seen[item.function] - 1) % sample == 0

    if config.getoption("quick"):
        items[:] = filter(is_quick, items)
    elif config.getoption("rest"):
        items[:] = (item for item in list(items) if not is_quick(item))


@pytest.fixture(autouse=True, scope="module")
def _freeze():
    """Spares each search for a model the objects of imported modules and of earlier tests."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
