"""What the project's other packages build compiled code from. It is not public: it may change in any release."""

from qaoi_gym.model.budgets import SAMPLES, TRANSMISSIONS
from qaoi_gym.model.chain import DELIVERED, IDLE, LOST
from qaoi_gym.model.dynamics import charge_further, late_cost
from qaoi_gym.model.lookups import (
    can_send,
    chance_of,
    count_actions,
    extra_use,
    is_allowed,
    needs_no_laws,
    nth_action,
    penalty,
    takes_sample,
    used,
)
from qaoi_gym.model.records import NONE
from qaoi_gym.model.states import BUFFER_AGE, MONITOR_AGE, QUERY
from qaoi_gym.model.tables import Basics, LawTables
from qaoi_gym.policies.rules import (
    NO_DRAWS,
    Picks,
    Rule,
    Weakest,
    channels,
    close_picks,
    offer,
    open_picks,
    policy_draw,
    stronger,
)
from qaoi_gym.simulation.rule_kernels import rule_kernels
from qaoi_gym.support.compiling import helper, kernel, select, vectorised_kernel, watching_compiler
from qaoi_gym.support.streams import Stream

__all__ = [name for name in dir() if not name.startswith("_")]
