import subprocess
import sys


def test_a_cached_kernel_follows_a_change_to_a_helper_in_another_file(tmp_path):
    kernel = "from qaoi_gym.support.compiling import kernel\nfrom law import law\n@kernel\ndef run(): return law()\n"
    (tmp_path / "loop.py").write_text(kernel)

    def result_and_cache_hits(value):
        (tmp_path / "law.py").write_text(
            f"from qaoi_gym.support.compiling import helper\n@helper\ndef law():\n    return {value}"
        )
        code = "from loop import run; print(run(), len(run.stats.cache_hits))"
        return subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path, text=True).split()

    assert [result_and_cache_hits(value) for value in (1, 1, 2)] == [["1", "0"], ["1", "1"], ["2", "0"]]


def test_a_kernels_name_in_the_cache_does_not_depend_on_what_was_imported_first(tmp_path):
    (tmp_path / "other.py").write_text("from qaoi_gym.kernels import helper\n@helper\ndef one(): return 1")
    (tmp_path / "loop.py").write_text("from qaoi_gym.kernels import kernel\n@kernel\ndef run(): return 1")
    codes = [f"{first}from loop import run; print(run.py_func.__qualname__)" for first in ("", "import other; ")]
    assert len({subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path) for code in codes}) == 1
