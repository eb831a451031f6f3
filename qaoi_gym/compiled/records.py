"""The rows of the tables that kernels read."""

from typing import Any

import numpy as np

from qaoi_gym.model.source import CHAIN_COLUMNS

NONE = -1  # in place of an index


def record(**fields: Any) -> np.dtype:
    """A NumPy record type with these fields, aligned as in C."""
    return np.dtype((np.record, np.dtype(list(fields.items()), align=True)))


SOURCE = record(
    arrival=float,  # the chance of a new packet in a slot
    turn_on=float,  # the chance of a query after none
    stay_on=float,  # the chance of a query after one
    start_on=float,  # the chance of a query in the first slot
    weight=float,
    first_action=int,
    last_action=int,
    can_sample=np.int32,
    has_buffer=np.int32,
)
ACTION = record(
    success=float,  # on a link with no states
    source=np.int32,
    samples=np.int32,
    fallback=np.int32,
    charge=np.int32,
    shift=np.int32,  # from a custom source's state to the action's row in its tables
    first_chance=np.int32,  # in `LawTables.curves`, if it has its own in each state of the link
    first_use=np.int32,  # in `LawTables.uses`
    end_use=np.int32,
)
USE = record(amount=float, budget=np.int32, curve=np.int32)  # a use that depends on the state has a curve
CHAIN = record(
    first=int,  # its first row in the chain tables
    size=int,
    column=int,
    is_drawn=int,  # the source has this chain, and it moves by random draws and not by a log
    takes_packets=int,  # a new packet can move it
    has_flights=int,
)
CURVE = record(first=int, last=int)  # values by age, of which the last holds from there on
LOG = record(first=int, length=int, cursor=int)  # a length of 0 means that there is no log
SOURCE_LAWS = record(
    **dict.fromkeys(CHAIN_COLUMNS, CHAIN),
    arrivals=CURVE,
    penalty=CURVE,
    delivery_log=LOG,
    arrival_log=LOG,
    query_log=LOG,
    late_cost=float,  # the cost of one late query
    deadline=np.int32,
    late_index=np.int32,  # the index of its late share in a cost vector
    costs=np.int32,  # where a custom source's costs start in `LawTables.curves`
    first_use=np.int32,  # its uses that depend on its state, in `LawTables.uses`
    end_use=np.int32,
    fills_channels=bool,  # the scenario has `exactly`
    may_forbid_rest=bool,
    has_flag=bool,
    has_one_choice=bool,  # it has no levels or further uses, so its last action is always its best
    has_masks=bool,  # one of its actions can be masked
    sends_simply=bool,  # a send delivers by the action's own chance, and changes no chain at once
    needs_no_laws=bool,  # a policy may treat it as if there were no law tables, which is quicker
    moves_as_base=bool,  # it moves as the letter's sources do
    link_by_slot=bool,  # its delivery log has an entry for each slot, and not for each packet
)
CHAIN_STATE = record(
    chance=float,  # for a custom source's row, whether it is allowed
    next_chance=float,  # the mean chance one idle slot later
    start_below=float,  # the cumulative probability of starting here
    on_new_packet=np.int32,
    age=np.int32,  # of a process
    in_flight=np.int32,
    if_logged=np.int32,  # the next state if a log holds a 1
    if_not_logged=np.int32,
)
MOVE = record(below=float, target=int)  # taken by a draw below `below` that no earlier move takes
