import subprocess
import sys

HEAD = "import collections\nimport numpy as np\nfrom qaoi_gym.kernels import helper, kernel\n"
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
