import pytest

from benchmarks.failures import kills


@pytest.mark.slow
def test_a_run_that_is_killed_ends_with_the_same_weights(tmp_path):
    outcome = kills.run(tmp_path, kills=2, ranks=2)
    assert outcome.identical
    assert outcome.resumed == 2
