"""The index policy and its guard as C."""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from baselines.mdp.grid import CHAIN_LAWS, digit_sizes
from baselines.mdp.source_tables import table_places
from baselines.policies.on_device import follows_link
from qaoi_bench.device import c_source
from qaoi_bench.device.c_source import Code, Names
from qaoi_bench.device.rounding import PRICE_STEPS, Rounded
from qaoi_gym import Chain, Guard, Scenario, Source
from qaoi_gym.model.laws import Events
from qaoi_gym.model.source import CHAIN_COLUMNS
from qaoi_gym.policies.guard import guarded_budgets

_CODE_BYTES = 8192  # an allowance, as is the stack's
_STACK_BYTES = 384
# How the device knows a law's state. These are names in the C template.
NO_LAW = "NO_LAW"  # the source has no such law
FLAG = "FLAG"  # the state is whether the source is queried
GAP = "GAP"  # the device counts the slots since the last query
FOLLOWED = "FOLLOWED"  # it follows the link's state from the acks
REPORTED = "REPORTED"  # the firmware reports the state in each call
_NONE = "NONE"
_LEAF = "LEAF"
_COUNTS_A_SOURCE = 7
_MOST_CHARGED = 1 << 61  # for one action, which keeps its gain inside an int64
_BUILT_IN_STATES = {
    "process": "its version age or age of incorrect information",
    "link": "0 is bad and 1 is good",
    "battery": "the charge, in sends",
}


def how_known(source: Source, law: str) -> str:
    """How the device comes by a law's state: it follows it from what it sees, or it must be told."""
    if law == "process":
        return NO_LAW if source.arm.has_buffer else REPORTED
    if source.chain(law) is None:
        return FLAG if law == "queries" else NO_LAW
    if isinstance(getattr(source, law), Events):
        return GAP
    # A charge is always reported, so that the call is the same whatever the harvest rate.
    return FOLLOWED if law == "link" and follows_link(source) else REPORTED


def needs(scenario: Scenario) -> list[str]:
    """The fields of `qaoi_seen` that matter, with the sources, from 0 as in C, for which they do."""
    fields = {"queried": list(range(scenario.num_sources)), "acked": list(range(scenario.num_sources))}
    for index, source in enumerate(scenario.sources):
        reported = [CHAIN_COLUMNS[law] for law in CHAIN_LAWS if how_known(source, law) == REPORTED]
        for field in ["arrived", *reported] if not source.arm.can_sample else reported:
            fields.setdefault(field, []).append(index)
    return [
        f"{field}: {'every source' if len(own) == scenario.num_sources else 'source ' + ', '.join(map(str, own))}"
        for field, own in fields.items()
    ]


def _meanings(scenario: Scenario) -> list[str]:
    """What each reported state is."""
    found: dict[tuple[str, str], list[str]] = {}
    for index, source in enumerate(scenario.sources):
        for law in CHAIN_LAWS:
            if how_known(source, law) == REPORTED:
                given = getattr(source, law)
                meaning = _chain_states(given, law) if isinstance(given, Chain) else _BUILT_IN_STATES[law]
                found.setdefault((CHAIN_COLUMNS[law], meaning), []).append(str(index))
    return [f"{field} of source {', '.join(own)}: {meaning}" for (field, meaning), own in found.items()]


def _chain_states(chain: Chain, law: str) -> str:
    what = {"process": "ages", "queries": "queries", "link": "chances of success", "battery": "abilities to send"}[law]
    listed = ", ".join(f"{value:g}" for value in (chain.ages or chain.chances)[:12])
    if len(chain) > 12:
        listed += ", ..."
    return f"the number of its Chain's state, from 0 to {len(chain) - 1}, whose {what} are {listed}"


def index_code(tables: Rounded, guard: Guard, names: Names) -> Code:
    scenario = tables.scenario
    count_bytes = c_source.count_bytes(tables.scenario)
    nodes, roots = _nodes(tables)
    moves, can_send, sources = _source_tables(scenario, roots)
    actions, uses = _action_tables(tables, guard)
    entries = [value for table in ([moves, can_send], nodes, sources, actions) for row in table for value in row]
    entry_bytes = c_source.bytes_for(max(len(nodes), *(value for value in entries if not isinstance(value, str))))
    savings = np.hstack([tables.savings, *([] if tables.late_savings is None else [tables.late_savings])])
    buckets = np.column_stack([guard.buckets.sizes, guard.buckets.gains]).astype(np.int64)
    values = {
        "needs": c_source.comment_lines([*needs(scenario), *_meanings(scenario)]),
        "bucket_count": len(buckets),
        "max_age": scenario.max_age,
        "entry_bits": 8 * entry_bytes,
        "price_steps": PRICE_STEPS,
        "has_late_shares": int(tables.late_savings is not None),
        "sources": c_source.rows(sources),
        "actions": c_source.rows(actions),
        "uses": _wide_rows(uses),
        "most_actions": tables.savings.shape[1],
        "prices": _wide_rows(tables.prices),
        "buckets": _wide_rows(buckets),
        "moves": c_source.numbers(moves),
        "can_send": c_source.numbers(can_send),
        "nodes": c_source.rows(nodes),
        "savings": c_source.rows(savings.tolist()),
    }
    table_bytes = entry_bytes * len(entries) + 4 * savings.size + 8 * (tables.prices.size + uses.size + buckets.size)
    state_bytes = 8 * len(buckets) + 8 + 8 * math.ceil(_COUNTS_A_SOURCE * count_bytes * len(sources) / 8)
    ram_bytes = state_bytes + c_source.seen_and_action_bytes(scenario) + _STACK_BYTES + 8 * scenario.channels
    source, header = c_source.filled("index", scenario, names, values)
    return Code(source, header, table_bytes, table_bytes + _CODE_BYTES, state_bytes, ram_bytes, tuple(needs(scenario)))


def _nodes(tables: Rounded) -> tuple[list[list[Any]], list[int]]:
    """All trees end to end, and where each starts."""
    nodes: list[list[Any]] = []
    roots = []
    numbers = {answer: number for number, answer in enumerate(tables.answers.tolist())}
    for tree in tables.trees:
        roots.append(len(nodes))
        for node in tree.in_order():
            if node.below is None:
                nodes.append([_LEAF, numbers[node.answer], 0])
            else:
                nodes.append([node.feature, node.threshold, len(nodes) + 1 + node.below.size])
    return nodes, roots


def _action_tables(tables: Rounded, guard: Guard) -> tuple[list[list[int]], np.ndarray]:
    """Each action's row, and the rows of their further uses."""
    layout = tables.scenario.action_layout
    guarded = guarded_budgets(tables.scenario)
    buckets = guard.buckets
    actions = []
    uses = [[0] * 5]  # C has no empty array
    for number, (action, further) in enumerate(zip(layout.actions, layout.further_uses, strict=True)):
        draws = buckets.draws[buckets.ends[number] : buckets.ends[number + 1]]
        tokens = dict(zip(draws["bucket"].tolist(), buckets.tokens[draws["first"]], strict=True))
        first = len(uses)
        for use in further:
            low, high, chance = tables.prices[use.budget].tolist()
            share = Fraction(use.amount) / Fraction(layout.units[use.budget])
            bucket = guarded.index(use.budget)
            charges = (min(round(price * share), _MOST_CHARGED // len(further)) for price in (low, high))
            uses.append([*charges, chance, bucket, int(tokens[bucket])])
        source = max(int(layout.served[number]), 0)
        least_charge = action.charge if action.charge > 1 else 0
        fallback = int(layout.fallbacks[number])
        actions.append([source, int(action.samples), action.level, least_charge, fallback, first, len(uses)])
    return actions, np.array(uses, dtype=np.int64)


def _source_tables(scenario: Scenario, roots: list[int]) -> tuple[list[int], list[int], list[list[Any]]]:
    """The moves of followed links, the states in which batteries and delays allow a send, and each source's row."""
    moves = [0]  # C has no empty array
    can_send = [0]
    rows = []
    placed: dict[tuple[str, Chain | None], int] = {}
    budgets = {(budget.key, budget.source): index for index, budget in enumerate(scenario.budget_list)}
    for index, (source, number) in enumerate(zip(scenario.sources, table_places(scenario), strict=True)):
        link = source.chain("link") if follows_link(source) else None
        battery = source.chain("battery")
        if link is not None and ("link", link) not in placed:
            placed["link", link] = len(moves)
            for state in range(len(link)):
                moves += [max(by_state[state], key=lambda move: move[1])[0] for by_state in link.moves]
                moves.append(link.on_new_packet[state])  # type: ignore[index]
        if battery is not None and ("battery", battery) not in placed:
            placed["battery", battery] = len(can_send)
            can_send += map(int, battery.chances)
        delay = source.chain("link") if source.has_delay else None
        if delay is not None and ("delay", delay) not in placed:
            placed["delay", delay] = len(can_send)
            can_send += (int(not busy) for busy in delay.in_flight or ())
        fields = {  # as the template's enum names and orders them
            "HAS_ARRIVALS": [int(not source.arm.can_sample)],
            "FIRST_ACTION": [int(scenario.action_layout.first[index])],
            "LAST_ACTION": [scenario.action_layout.of_source(index)[-1]],
            "ROOT": [roots[number]],
            "KINDS": [how_known(source, law) for law in CHAIN_LAWS],
            "LAST_STATES": [size - 1 for size in digit_sizes(source, scenario.max_age)],
            "QUERY_START": [_gap_before_start(source)],
            "QUIET_GAPS": [_quiet_gaps(source)],
            "IS_PERIODIC": [int(getattr(source.queries, "period", None) is not None)],
            "LINK_START": [0 if link is None else int(np.argmax(link.start))],
            "LINK_MOVES": [placed.get(("link", link), 0)],
            "CHARGED": [placed.get(("battery", battery), _NONE)],
            "LINK_FREE": [placed.get(("delay", delay), _NONE)],
            "LATE_PRICE": [budgets.get(("late_share", index), _NONE)],
        }
        rows.append([value for values in fields.values() for value in values])
    return moves, can_send, rows


def _gap_before_start(source: Source) -> int:
    """The slots since a query in the slot before the first, unless the device says: by the phase, or else the most."""
    chain = source.chain("queries")
    if chain is None:
        return 0
    return (int(np.argmax(chain.start)) - 1) % len(chain) if source.clock_period else len(chain) - 1


def _quiet_gaps(source: Source) -> int:
    """How many slots after a query surely have none."""
    by_gap = source.queries.by_gap if isinstance(source.queries, Events) else ()
    return next((gap for gap, chance in enumerate(by_gap) if chance > 0), 0)


def _wide_rows(table: np.ndarray) -> str:
    return c_source.rows([f"INT64_C({value})" for value in row] for row in table.tolist())
