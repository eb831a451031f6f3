import gc
import os
from collections import Counter

import pytest

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests themselves run on every core


@pytest.fixture
def qaoi(capsys):
    """Run the command in this process, and return its exit code, standard output and standard error."""
    from qaoi_bench.cli import main

    def run(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def no_workers(monkeypatch):
    """Run cells in this process, where the kernels are loaded already."""
    from qaoi_bench.sweeps import executors

    def here(tasks, workers, hear):
        return ((task, executors.run_cells(task)) for task in tasks)

    monkeypatch.setattr(executors, "_on_workers", here)


@pytest.fixture
def kept_optima(monkeypatch):
    """Solve each scenario once for all the tests that ask for this."""
    from shortcuts import kept_optimum

    monkeypatch.setattr("qaoi_bench.scoring.solutions.exact", kept_optimum)


@pytest.fixture
def rough_searches():
    import shortcuts

    with shortcuts.rough_searches():
        yield


@pytest.fixture
def figures(monkeypatch):
    """The figures that are saved meanwhile, so that a test can read what they show."""
    from matplotlib.figure import Figure

    saved = []
    save = Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda figure, *rest, **keys: (saved.append(figure), save(figure, *rest, **keys))
    )
    return saved


@pytest.fixture
def no_pictures(monkeypatch):
    """Build each figure, and skip drawing it."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test marked `sampled(n)`, every nth case is quick and the others are slow."""
    seen = Counter()
    for item in items:
        if marker := item.get_closest_marker("sampled"):
            if seen[item.function] % marker.args[0]:
                item.add_marker("slow")
            seen[item.function] += 1


def pytest_collection_finish():
    """Spare the garbage collector all that is imported, and most of its rounds: they took a tenth of the compiling."""
    gc.freeze()
    gc.set_threshold(100_000)
