import pytest

from torchdprox.elastic.credentials import write_new


@pytest.fixture
def credentials(tmp_path):
    write_new(tmp_path / "ours.pem")
    return tmp_path / "ours.pem"
