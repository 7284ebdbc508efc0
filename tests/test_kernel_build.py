"""Where the compiled kernels are loaded from, and what they bring into the process."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import torch

from tests.ranks import run_ranks
from torchdprox._kernels import build

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("c++"), reason="needs Linux and a compiler"
)
AS_ROOT = pytest.mark.skipif(sys.platform != "linux" or os.geteuid() != 0, reason="needs chown")
STRANGER = 54321


class Cache:
    """A cache that holds a library, and a stand-in for the compiler that counts its calls."""

    def __init__(self, root, monkeypatch, library):
        self.root, self.folder, self._monkeypatch = root, root / "parent/cache", monkeypatch
        self._log, script = root / "log", root / "compiler.sh"
        script.write_text(f'echo >> {self._log}; for last; do :; done; cp {library} "$last"')
        monkeypatch.setenv("CXX", f"sh {script}")
        self._uses = 0
        assert self.load() == 1
        (self.library,) = self.folder.glob("*.so")

    def load(self):
        """Return the number of builds so far. A process remembers a path, so each is a new link."""
        self._uses += 1
        link = self.root / f"link{self._uses}"
        link.symlink_to(self.folder)
        self._monkeypatch.setenv("TORCHDPROX_CACHE", str(link))
        library = build.library()
        assert isinstance(library, str) or library.sum_float32
        return library if isinstance(library, str) else len(self._log.read_text())


@pytest.fixture
def cache(tmp_path, monkeypatch):
    library = build.library()._name
    earlier = os.umask(0)  # What is created must be private under any umask.
    yield Cache(tmp_path, monkeypatch, library)
    os.umask(earlier)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mode", [0o700, 0o755, 0o1777], ids=oct)
def test_a_private_cache_is_used(cache, mode):
    cache.folder.parent.chmod(mode)
    assert cache.load() == 1


def share_with_a_group(path):
    os.chown(path, -1, STRANGER)
    path.chmod(0o770)


EXPOSURES = [
    pytest.param(lambda path: path.chmod(0o757), id="writable"),
    pytest.param(share_with_a_group, id="group", marks=AS_ROOT),
    pytest.param(lambda path: os.chown(path, STRANGER, -1), id="owner", marks=AS_ROOT),
]


@pytest.mark.parametrize("expose", EXPOSURES)
@pytest.mark.parametrize("place", ["parent/cache", "parent", "."])
def test_a_cache_that_others_can_change_is_not_used(cache, place, expose):
    expose(cache.root / place)
    with pytest.warns(RuntimeWarning, match=f"since .*{re.escape(str(cache.root / place))}[ .]"):
        assert cache.load() == 2


def test_a_sticky_cache_is_not_used(cache):
    cache.folder.chmod(0o1777)
    with pytest.warns(RuntimeWarning, match="other users can write"):
        assert cache.load() == 2


def replace_by_a_link(path):
    path.symlink_to(path.rename(path.with_name("elsewhere")))


@pytest.mark.parametrize("expose", [*EXPOSURES, replace_by_a_link])
def test_a_library_that_others_can_change_is_replaced(cache, expose):
    expose(cache.library)
    assert [cache.load(), cache.load()] == [2, 2]


def test_a_link_in_the_place_of_the_lock_is_not_followed(cache):
    (lock,) = cache.folder.glob("*.lock")
    lock.unlink()
    lock.symlink_to(cache.root / "target")
    assert cache.load() == 2
    assert not (cache.root / "target").exists()


def test_nothing_is_built_where_no_folder_is_private(cache, monkeypatch):
    cache.folder.chmod(0o777)
    monkeypatch.setattr(tempfile, "tempdir", str(cache.folder))
    with pytest.warns(RuntimeWarning, match="is not used"):
        assert cache.load() == f"other users can write to {cache.folder}"


def test_ranks_that_start_together_build_once_and_survive_a_damaged_library(cache):
    damaged = cache.root / "damaged"
    damaged.write_bytes(cache.library.read_bytes()[:2000])
    damaged.chmod(0o700)
    damaged.replace(cache.library)  # Writing to the loaded file itself would end this process.
    run_ranks(load_with, 3, os.environ["CXX"], cache.folder)
    assert cache.load() == 2


def runtimes():
    return set(re.findall(r"/\S*lib[gi]?omp\S*", Path("/proc/self/maps").read_text()))


def load_with(rank, size, compiler, folder):
    os.environ.update({"CXX": compiler, "TORCHDPROX_CACHE": str(folder)} if folder else {})
    before = runtimes()
    library = build.library()
    assert not isinstance(library, str), library
    assert runtimes() == before
    return library._name


@pytest.mark.skipif(not shutil.which("clang++"), reason="needs clang")
def test_clang_brings_no_second_openmp_runtime(tmp_path):
    script = tmp_path / "quick.sh"
    script.write_text('exec clang++ "$@" -O0')
    run_ranks(load_with, 1, f"sh {script}", tmp_path)


@pytest.mark.skipif(not torch.backends.openmp.is_available(), reason="torch has no OpenMP")
def test_gcc_uses_the_threads_of_torch():
    if "clang" in subprocess.getoutput(f"{os.environ.get('CXX') or 'c++'} --version"):
        pytest.skip("needs GCC")
    (path,) = run_ranks(load_with, 1, None, None)
    code = Path(path).read_bytes()
    assert b"GOMP_parallel" in code
    assert b"libgomp" not in code
