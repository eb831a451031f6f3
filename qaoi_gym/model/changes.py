"""Which keys of a scenario, and of which sources, the names given to `Scenario.replace` stand for."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from qaoi_gym.model.arms import AT_WILL, RANDOM_ARRIVAL, TRACKED
from qaoi_gym.model.keys import keys_of, known_keys, plain
from qaoi_gym.model.law_forms import LAW_FORMS
from qaoi_gym.model.source import SHORT_KEYS, Source, takes
from qaoi_gym.support.errors import InputError

_SOURCE_KEYS = keys_of(Source)
_ONLY_FOR = {"arrival": RANDOM_ARRIVAL, "process": TRACKED, "link.delay": AT_WILL}


def sort_changes(
    changes: Mapping[str, Any], own_keys: Sequence[str]
) -> tuple[dict[str, Any], dict[tuple[int | None, str], Any]]:
    """The scenario's own keys, and the sources' keys by the number of the one source that they name, if any."""
    top = {}
    by_source = {}
    for written, value in changes.items():
        parts = re.fullmatch(r"(?:sources\.(\d+)\.)?([^.]*)(?:\.(.*))?", plain(written))
        assert parts is not None
        label, name, inner = parts.groups()
        (name,) = known_keys({name: value}, _SOURCE_KEYS[1:] if label else (*own_keys, *_SOURCE_KEYS[1:]))
        if inner is not None and name == "resources":
            top[f"resources.{inner}"] = value
            continue
        if inner is not None and name not in LAW_FORMS:
            raise InputError(f"{written} reaches into {name}, which is no law; the laws are {', '.join(LAW_FORMS)}")
        key = (None if label is None else int(label), name if inner is None else f"{name}.{inner}")
        if name in top or key in by_source:
            raise InputError(f"{name} is given twice; keep one")
        if name in own_keys:
            top[name] = value
        else:
            by_source[key] = value
    return top, by_source


def reached(sources: Sequence[Source], label: int | None, key: str) -> list[int]:
    if label is not None:
        if not 1 <= label <= len(sources):
            raise InputError(f"sources.{label}.{key} names no source; they are numbered 1 to {len(sources)}")
        return [label - 1]
    kind = next((kind for start, kind in _ONLY_FOR.items() if key.startswith(start)), None)
    able = [index for index, source in enumerate(sources) if kind in (None, source.kind) and _can_take(source, key)]
    if not able:
        raise InputError(f"{key} needs a {kind or 'fitting'} source, and this scenario has none")
    having = [index for index in able if sources[index].has(key)]
    replaced_by = next((law for law, names in SHORT_KEYS.items() if key in names), None)
    if replaced_by and not having:
        if any(sources[index].levels for index in able) and key == "success_prob":
            raise InputError(
                "every source has levels or a link with their own chances in place of success_prob; set those"
            )
        raise InputError(f"every source has the law {replaced_by} in place of {key}; set a key of that law")
    return able if key in (*LAW_FORMS, "levels") else having or able


def _can_take(source: Source, key: str) -> bool:
    return takes(source.kind, key.partition(".")[0]) and not (key == "sample_uses" and source.has_arrivals)
