import gc
import os

import pytest
import torch
import torch._dynamo  # Every optimizer imports it, and its objects should be frozen too.

os.environ.setdefault("MPLBACKEND", "Agg")
torch.set_num_threads(1)


def pytest_collection_finish():
    gc.freeze()  # Spares each search for a model the imported modules' objects.


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
