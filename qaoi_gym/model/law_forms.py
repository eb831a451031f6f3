"""The forms that each of a source's laws can take, and reading one from a scenario file's table."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from qaoi_gym.model.chain import Chain
from qaoi_gym.model.keys import keys_of, known_keys
from qaoi_gym.model.laws import Battery, Delay, Events, Fading, Penalty
from qaoi_gym.model.processes import Process
from qaoi_gym.support.errors import InputError

LAW_FORMS: dict[str, tuple[Any, ...]] = {
    "queries": (Events, Chain),
    "arrivals": (Events,),
    "link": (Fading, Delay, Chain),
    "battery": (Battery, Chain),
    "penalty": (Penalty,),
    "process": (Process, Chain),
}
"""Each law's key, and the forms that it can take."""
EXAMPLES = {
    "queries": "{ period = 10 }",
    "arrivals": "{ period = 3 }",
    "link": '{ stay_good = 0.95, stay_bad = 0.9, seen = "acks" }',
    "battery": "{ capacity = 3, harvest_rate = 0.2 }",
    "penalty": "{ power = 2 }",
    "process": "{ new_version = 0.3 }",
}


def read_law(name: str, given: object) -> Any:
    """Check the law under the key `name`, and build it if it is given as a table."""
    forms = LAW_FORMS[name]
    if not isinstance(given, (*forms, Mapping)):
        raise InputError(f"{name} is {given!r}; give a table, as in {name} = {EXAMPLES[name]}")
    try:
        law = _from_table(given, forms) if isinstance(given, Mapping) else given
        if name == "queries" and isinstance(law, Events):
            law.check_for_queries()
        if name == "arrivals" and isinstance(law, Events) and law.phase is not None:
            raise InputError("phase is for queries only; remove it")
        if isinstance(law, Chain):
            _check_chain(name, law)
    except InputError as error:
        raise type(error)(f"{name}: {error}") from None
    return law


def _check_chain(name: str, chain: Chain) -> None:
    if name == "process" and chain.ages is None:
        raise InputError("ages is missing; give the monitor age in each state, in place of chances")
    if name != "process" and chain.ages is not None:
        raise InputError("ages is for a process only; give chances")
    if name == "process" and chain.on_new_packet != tuple(range(len(chain))):
        raise InputError("on_new_packet has no meaning for a process, which has no buffer; remove it")
    if name != "link" and chain.in_flight is not None:
        raise InputError("in_flight is for a link only; remove it")
    if name != "link" and not set(chain.chances) <= {0, 1}:
        raise InputError("chances must be 0 or 1 in each state; let the moves hold the randomness")
    if name == "queries" and not chain.is_steady:
        raise InputError("queries cannot react, and start from their stationary law; give only chances and on_idle")


def _from_table(table: Mapping[str, Any], forms: tuple[Any, ...]) -> Any:
    """Build the first of `forms` that has the most keys in common with the table."""
    written = known_keys(table, list(dict.fromkeys(key for form in forms for key in keys_of(form))))
    form = max(forms, key=lambda form: len(written.keys() & set(keys_of(form))))
    written = known_keys(written, keys_of(form))
    for field in dataclasses.fields(form):
        if field.default is dataclasses.MISSING and field.name not in written:
            raise InputError(
                f"{field.name} is missing; add it" + (', as "state" or "acks"' if field.name == "seen" else "")
            )
    return form(**written)
