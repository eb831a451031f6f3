"""The parts of compiled policies.

A *rule* is two helpers. `choose(tables, basics, law_tables, state, memory, picks, stream)` leaves a slot's actions in
`picks` and returns the stream. `remember(tables, basics, law_tables, memory, actions)` is told what was carried out.
`basics` and `law_tables` describe the policy's own scenario.

In most rules each source *offers* an action with a *claim*, its priority, and the highest claims get the channels: call
`open_picks`, then `offer` for each source, then `close_picks`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qaoi_gym.compiled.tables import Basics, LawTables
from qaoi_gym.support.compiling import helper, select
from qaoi_gym.support.streams import Stream, uniform

NO_DRAWS = np.uint64(0)
"""The stream of a policy that is asked for its likeliest action."""


class Rule(NamedTuple):
    """A policy in compiled form: the `play` of its `rule_kernels`, and its helpers' data.

    If the rule writes to its tables, `for_thread` makes the copy that one thread gets.
    """

    play: Callable[..., None]
    tables: Any
    for_thread: Callable[[Any], Any] | None = None


class Picks(NamedTuple):
    """The action of each channel and its claim, from the highest claim down."""

    actions: np.ndarray
    claims: np.ndarray


class Weakest(NamedTuple):
    """The pick that an offer has to beat. With one channel it is the only one, and stays in registers."""

    action: int
    claim: float


@helper
def open_picks(law_tables: LawTables | None, picks: Picks, floor: float) -> Weakest:
    """Start with every channel idle, to be taken only by a claim above `floor`."""
    if law_tables is not None:
        for channel in range(len(picks.actions)):
            picks.actions[channel] = 0
            picks.claims[channel] = floor
    return Weakest(0, floor)


@helper
def offer(law_tables: LawTables | None, picks: Picks, weakest: Weakest, action: int, claim: float) -> Weakest:
    """Give the action a channel if its claim beats the weakest pick, and return the new weakest. Ties keep the pick."""
    if law_tables is not None:  # noqa: SIM102 (numba drops a branch only if this is its whole condition)
        if len(picks.actions) > 1:
            return _insert(picks, action, claim) if claim > weakest.claim else weakest
    return stronger(weakest, action, claim)


@helper
def stronger(held: Weakest, action: int, claim: float) -> Weakest:
    """The new action and claim if that claim is higher, or else the pick that is `held`."""
    wins = claim > held.claim
    return Weakest(select(wins, np.int64(action), held.action), select(wins, claim, held.claim))


@helper
def _insert(picks: Picks, action: int, claim: float) -> Weakest:
    channel = len(picks.actions) - 1
    last = channel
    while channel > 0 and claim > picks.claims[channel - 1]:
        picks.actions[channel] = picks.actions[channel - 1]
        picks.claims[channel] = picks.claims[channel - 1]
        channel -= 1
    picks.actions[channel] = action
    picks.claims[channel] = claim
    return Weakest(picks.actions[last], picks.claims[last])


@helper
def close_picks(law_tables: LawTables | None, picks: Picks, weakest: Weakest) -> None:
    """Write the weakest pick into `picks`, which then holds the slot's actions."""
    picks.actions[channels(law_tables, picks.actions) - 1] = weakest.action


@helper
def channels(law_tables: LawTables | None, actions: np.ndarray) -> int:
    if law_tables is None:
        return 1
    return len(actions)


@helper
def policy_draw(stream: Stream) -> tuple[float, Stream]:
    """A uniform draw and the next stream. With the stream `NO_DRAWS` the draw is 0.5."""
    draw, following = uniform(stream)
    return select(stream == NO_DRAWS, 0.5, draw), select(stream == NO_DRAWS, stream, following)


@helper
def forget(tables: Any, basics: Basics, law_tables: LawTables | None, memory: np.ndarray, actions: np.ndarray) -> None:
    """The `remember` of a rule with no memory."""
