"""All that this package keeps only so that what earlier releases stored still opens."""

import hashlib
import importlib.util
from pathlib import Path
from typing import Any

from qaoi_bench.suite.user_code import Script, imports_of
from qaoi_gym.support.old_paths import keep_paths, moved_together

_MOVED = {
    "scoring": "scoring.scores",
    "training": "training.runs",
    **moved_together("", "scoring", "caveats comparison policies solutions truth"),
    **moved_together("", "training", "curves"),
    **moved_together("", "files", "folders plain_text policy_files policy_tables records"),
}


def keep_old_paths() -> None:
    keep_paths("qaoi_bench", _MOVED, {})


def fingerprint(script: Script | None, function_name: str, function: Any, file: Path | None) -> str:
    """Format version 1 knew the runs of a user's entry by this digest of its files, or also of its pickle."""
    import cloudpickle

    if script is not None:
        return _digest(_with_imports(script.source, Path(script.path).parent) + function_name)
    source = "" if file is None else _with_imports(file.read_bytes(), file.parent)
    return _digest(source + cloudpickle.dumps(function).hex())


def _with_imports(source: bytes, folder: Path) -> str:
    files = [file for own in imports_of(source, folder).values() for file in own]
    digests = [hashlib.sha256(file.read_bytes()).hexdigest() for file in files]
    return importlib.util.decode_source(source) + "".join(digests)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
