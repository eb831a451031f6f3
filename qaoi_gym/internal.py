"""What the project's other packages use beside the public names. It is not public: it may change in any release."""

from qaoi_gym.envs.counting import StepCounter, steps_unwatched
from qaoi_gym.envs.multipliers import MultiplierController
from qaoi_gym.envs.signals import (
    budgets_of,
    cost_names_of,
    cost_units_of,
    own_budgets,
    penalty_to_clear,
    raw_signals,
    step_signals,
    variation_of,
)
from qaoi_gym.envs.single import EPISODE_SLOTS
from qaoi_gym.envs.wrappers import VectorSafetyCost
from qaoi_gym.fitting.fit import LAW_CHOICES
from qaoi_gym.intake import observation_batches
from qaoi_gym.intake.entry import take_in
from qaoi_gym.intake.known_wrappers import played_wrappers
from qaoi_gym.intake.observation_batches import Observations
from qaoi_gym.intake.played_in_env import InEnv
from qaoi_gym.intake.players import FunctionPlayer, Player, Predictor, ViewPolicy
from qaoi_gym.intake.policy_outputs import read_output
from qaoi_gym.intake.scoring_env import has_masks, required_scenario, scenario_inside
from qaoi_gym.intake.views import view_of
from qaoi_gym.intake.wrapper_watch import WrapperWatch
from qaoi_gym.model.actions import MAX_JOINT_ACTIONS
from qaoi_gym.model.arms import Action
from qaoi_gym.model.budgets import Budget
from qaoi_gym.model.hidden_links import forgotten_shares, is_hidden, on_hidden_link, with_told_links
from qaoi_gym.model.keys import as_table
from qaoi_gym.model.laws import Events
from qaoi_gym.model.logs import ROLES
from qaoi_gym.model.scenario import PRESETS, ScenarioLike, env_id
from qaoi_gym.model.slot import State, play_slot
from qaoi_gym.model.source import CHAIN_COLUMNS
from qaoi_gym.model.variation import Ranges, Variation
from qaoi_gym.policies.base import (
    LikeliestAction,
    as_played,
    check_same_shape,
    checked_probabilities,
    choose,
    is_stationary,
    require_policy,
    rule_of,
    stands_for,
)
from qaoi_gym.policies.guard import guarded_budgets
from qaoi_gym.policies.hidden_links import on_true_links
from qaoi_gym.simulation.estimates import UNCOMPILED_SLOTS, estimate, half_widths, planned_lengths, summarise
from qaoi_gym.simulation.reports import CAP_MATTERS, hidden_share
from qaoi_gym.simulation.runs import Plan, compiled_form, play_runs
from qaoi_gym.support.errors import number, numbers, unknown, whole_number
from qaoi_gym.support.machine import memory_limit, threads
from qaoi_gym.support.old_paths import keep_paths
from qaoi_gym.support.package_names import OUR_FOLDER, OUR_PACKAGES, check_not_hidden, name_clash
from qaoi_gym.support.storage import (
    FORMAT_VERSION,
    PathLike,
    atomic_file,
    check_storable,
    check_version,
    check_writable,
    is_same_file,
    open_archive,
    read_all,
    write_archive,
    write_text,
)
from qaoi_gym.support.wrapper_stack import AnyEnv, get_each, layers, set_multipliers
from qaoi_gym.traces.options import DATE_ORDERS, DECIMAL_MARKS, TIME_UNITS, ReadOptions

__all__ = [name for name in dir() if not name.startswith("_")]
