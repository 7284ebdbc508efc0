"""A short version of the benchmark's random events."""

from benchmarks import churn
from tests import ranks  # noqa: F401 (It has the fork server do the slow imports.)


def test_random_events_end_in_one_accurate_model():
    assert churn.chaos(churn.Data.load(None), events=4, gap=4, calm=200, closed=True) > 0.85
