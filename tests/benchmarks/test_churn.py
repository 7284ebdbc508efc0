"""A short version of the benchmarks' random events."""

import pytest

from benchmarks.failures import churn, sites
from tests import ranks  # noqa: F401 (It has the fork server do the slow imports.)


@pytest.mark.slow
def test_random_events_end_in_one_accurate_model():
    assert churn.chaos(churn.Data.load(None), events=4, gap=4, calm=200, closed=True) > 0.85


@pytest.mark.slow
def test_streaming_also_outlives_its_coordinator_and_all_its_workers():
    upheavals = [sites.lose_coordinator, sites.lose_all]
    accuracy, _ = sites.ordeal(churn.Data.load(None), 4, upheavals, calm=50)
    assert accuracy > 0.85
