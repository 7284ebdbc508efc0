import math

import pytest

from benchmarks.harness.search import Cache


@pytest.mark.parametrize(
    ("needed", "expected"), [(60, 60), (130, 130), (100.2, 100), (170, math.inf)]
)
@pytest.mark.slow
def test_steps_to_a_loss_are_interpolated_between_two_schedules(needed, expected):
    from benchmarks.llama.steps import steps_to  # It imports transformers.

    found = steps_to(-math.log(needed), lambda steps: -math.log(steps), 100, 141)
    assert found == pytest.approx(expected)


def test_a_cache_tells_tasks_apart_and_outlasts_its_process(tmp_path):
    assert [Cache(tmp_path).get("run", n % 2, lambda n=n: n) for n in range(4)] == [0, 1, 0, 1]
