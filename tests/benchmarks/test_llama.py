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


@pytest.mark.slow
def test_the_soonest_variant_that_reaches_the_loss_is_timed_again(monkeypatch):
    from benchmarks.llama import __main__ as llama

    steps = {4: 100, 8: 120, 16: math.inf}
    seconds = {None: iter([2, 2, 2]), 4: iter([1]), 8: iter([0.5, 9, 0.6]), 16: iter([0.1])}

    def timings(function, texts, counts, **link):
        return [(next(seconds[count.setting.get("every")]), 1, 1) for count in counts]

    monkeypatch.setattr(llama, "on_ranks", timings)
    counts = [llama.Count("DDP", {}, 100, [])]
    counts += [llama.Count("PostLocalSGD", {"every": every}, n, []) for every, n in steps.items()]
    entry = llama.race([], counts, "100 Mbit/s", turns=3, most=141)["PostLocalSGD"]
    assert entry.count.setting == {"every": 8}
    assert entry.median.seconds == pytest.approx(6 * 2 + 114 * 0.6)  # It begins as DDP.
