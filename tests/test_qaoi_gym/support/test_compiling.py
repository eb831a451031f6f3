import errno
import importlib
import os
import subprocess
import sys

import pytest

HEAD = "import collections\nimport numpy as np\nfrom qaoi_gym.support.compiling import helper, kernel\n"
RUN = "from loop import run; print(run(), len(run.stats.cache_hits))"


def python(code, folder):
    return subprocess.Popen([sys.executable, "-B", "-c", code], cwd=folder, text=True, stdout=subprocess.PIPE)


def test_a_cached_kernel_follows_every_kind_of_change_in_another_file(tmp_path):
    """Each kind has a kernel of its own, so that one change cannot hide that another went unnoticed."""
    kinds = {
        "a helper": ("from law import law", "law()"),
        "a helper's constant": ("from law import deep", "deep()"),
        "a constant": ("from law import COLUMN", "COLUMN"),
        "an attribute": ("import law", "law.COLUMN"),
        "an array": ("from law import TABLE", "TABLE[1500]"),
        "a tuple": ("from law import NESTED", "NESTED[0][1]"),
        "the order of fields": ("from law import Pair", "Pair(1, 2).wanted"),
    }
    for number, (imported, value) in enumerate(kinds.values()):
        # The import comes last, as a constant need not exist until the kernel is called.
        (tmp_path / f"loop{number}.py").write_text(f"{HEAD}@kernel\ndef run(): return {value}\n{imported}\n")
    (tmp_path / "law.py").write_text(
        f"{HEAD}from written import *\n@helper\ndef deep(): return COLUMN\n"
        "TABLE = np.zeros(3000, int)\nTABLE[1500] = COLUMN\nNESTED = ((0, COLUMN),)\n"
        "Pair = collections.namedtuple('Pair', ['wanted', 'other'] if COLUMN == 1 else ['other', 'wanted'])\n"
    )

    def results_and_cache_hits(value):
        (tmp_path / "written.py").write_text(f"{HEAD}COLUMN = {value}\n@helper\ndef law(): return {value}\n")
        code = "\n".join(RUN.replace("loop", f"loop{number}") for number in range(len(kinds)))
        return dict(zip(kinds, python(code, tmp_path).communicate()[0].splitlines(), strict=True))

    for value, expected in [(1, "1 0"), (1, "1 1"), (2, "2 0")]:
        assert results_and_cache_hits(value) == dict.fromkeys(kinds, expected)


def test_processes_that_start_together_compile_a_kernel_once_whatever_they_imported_first(tmp_path):
    (tmp_path / "other.py").write_text(f"{HEAD}@helper\ndef one(): return 1")
    (tmp_path / "loop.py").write_text(f"{HEAD}@kernel\ndef run(): return 1")
    processes = [python(code, tmp_path) for code in (RUN, f"import other, numpy.fft; {RUN}")]
    assert sorted(process.communicate()[0] for process in processes) == ["1 0\n", "1 1\n"]


@pytest.fixture
def load_kernel(tmp_path, monkeypatch):
    """Each call gives a new copy of one kernel, which knows only what the cache on disk holds."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "loop.py").write_text(f"{HEAD}@kernel\ndef twice(value): return 2 * value")
    monkeypatch.syspath_prepend(tmp_path)

    def load():
        sys.modules.pop("loop", None)
        return importlib.import_module("loop").twice

    yield load
    sys.modules.pop("loop", None)


def zero_the_middle(content):
    middle = len(content) // 2
    return content[:middle] + bytes(64) + content[middle + 64 :]


@pytest.mark.parametrize("pattern", ["*.nbc", "*.nbi"])
@pytest.mark.parametrize("damage", [lambda content: b"", lambda content: content[:-9], zero_the_middle])
def test_a_damaged_cache_is_compiled_again_and_mended(pattern, damage, load_kernel, tmp_path):
    load_kernel()(3)
    (file,) = tmp_path.rglob(pattern)
    file.write_bytes(damage(file.read_bytes()))
    for cache_hits in (0, 1):
        twice = load_kernel()
        assert twice(3) == 6
        assert len(twice.stats.cache_hits) == cache_hits


def test_the_code_of_another_signature_is_never_run(load_kernel, tmp_path):
    twice = load_kernel()
    twice(3)
    twice(0.25)
    for_integers, for_floats = sorted(tmp_path.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert load_kernel()(0.25) == 0.5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("call", "code"),
    [
        ("fcntl.flock", errno.ENOLCK),
        ("fcntl.flock", errno.ENOSYS),
        ("os.replace", errno.ENOSPC),
        ("os.makedirs", errno.EROFS),
    ],
    ids=["no lock daemon", "no flock", "full", "read-only"],
)
def test_a_kernel_runs_where_its_cache_fails(call, code, load_kernel, monkeypatch):
    def fail(*arguments, **options):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(call, fail)
    assert load_kernel()(3) == 6
