"""Who is benchmarked: one of our agents, a reference to compare with, or a user's training function."""

import contextlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import baselines
from qaoi_bench.scoring.policies import NEED_AGES
from qaoi_bench.suite.file_watch import Digests
from qaoi_bench.suite.references import count_table, estimate_and_solve
from qaoi_bench.suite.task_env import task_env
from qaoi_bench.suite.trained import HandIn, Snapshot, Trained
from qaoi_bench.suite.users_agent import UsersAgent
from qaoi_bench.training.runs import AGENTS, unplayable
from qaoi_gym import InputError, Scenario
from qaoi_gym.support.errors import unknown
from qaoi_gym.support.package_names import check_not_hidden

VARIANTS = {
    f"{agent}-uncalibrated": (agent, {"calibration_share": 0.0})
    for agent in ("ppo-lagrangian", "cpo", "focops", "sac-lagrangian")
}
REFERENCES = {"index": "model", "max-weight": "model", "estimate-and-solve": "structure", "count-table": "nothing"}
"""What each of them knows."""
_WHOLE_ROLLOUTS = 16_384  # a number of steps at which each of our agents stops without going past it
_SNAPSHOT_SHARES = (0.05, 0.25)  # of the steps
_STEPS_A_COPY = 2000  # of a reference that learns


@dataclass(frozen=True)
class OurAgent:
    """One of our agents as an entry. `arguments` take the place of some of its default settings."""

    name: str
    agent: str
    arguments: dict[str, Any] = field(default_factory=dict)

    def settings(self, scenario: Scenario | None = None) -> dict[str, Any]:
        from agents.training.catalogue import default_settings

        return default_settings(self.agent, scenario) | self.arguments

    def identity(self) -> dict[str, Any]:
        return {} if self.name in (*AGENTS, *VARIANTS) else {"agent": self.agent, "arguments": self.arguments}

    def unplayable(self, scenario: Scenario) -> str:
        return unplayable(self.agent, scenario)

    def at_work(self) -> contextlib.AbstractContextManager[Digests | None]:
        return contextlib.nullcontext()

    def train(self, scenario: Scenario, seed: int, steps: int, hand_in: HandIn | None = None) -> Trained:
        from agents.model_intake import frozen_policy
        from agents.neural.threads import one_thread
        from agents.training.callbacks import BetweenRollouts
        from agents.training.catalogue import make_agent

        steps = steps - steps % _WHOLE_ROLLOUTS
        settings = self.settings(scenario)
        calibration_steps = steps * settings.get("calibration_share", 0.0)
        marks = [share * steps for share in _SNAPSHOT_SHARES]
        before_calibration: list[Snapshot] = []

        def keep(model: Any, finished: bool) -> None:
            while hand_in is not None and marks and model.num_timesteps >= marks[0]:
                hand_in(frozen_policy(model, scenario), {})
                del marks[0]
            if calibration_steps and not before_calibration and model.num_timesteps >= steps - calibration_steps:
                before_calibration.append(Snapshot(model.num_timesteps, frozen_policy(model, scenario)))

        with one_thread():
            model = make_agent(self.agent, scenario, seed, settings=settings, steps=steps)
            model.learn(steps, BetweenRollouts(keep))
        return Trained(model, {}, *before_calibration)


@dataclass(frozen=True)
class Reference:
    """One of `REFERENCES`. Those that know the model take no step."""

    name: str

    def settings(self, scenario: Scenario) -> None:
        return None

    def identity(self) -> dict[str, Any]:
        return {}

    def unplayable(self, scenario: Scenario) -> str:
        if self.name == "count-table" and (scenario.channels > 1 or not baselines.fits_exactly(scenario)):
            return "count-table takes one channel, and no more states than the exact method does"
        if self.name in NEED_AGES and not scenario.has_ages:
            return f"{self.name} needs ages, and a custom source has none"
        return ""

    def at_work(self) -> contextlib.AbstractContextManager[Digests | None]:
        return contextlib.nullcontext()

    def train(self, scenario: Scenario, seed: int, steps: int, hand_in: HandIn | None = None) -> Trained:
        if REFERENCES[self.name] == "model":
            return Trained(self.name, {})
        learner = count_table if self.name == "count-table" else estimate_and_solve
        envs = task_env(scenario, max(1, steps // _STEPS_A_COPY), random_horizon=True, autoreset_mode="SameStep")
        return Trained(*learner.train(envs, scenario.budgets, seed, steps))


Entrant = OurAgent | Reference | UsersAgent


def entrant(
    given: object, name: str | None, num_envs: int | None, arguments: Mapping[str, Any] | None = None
) -> Entrant:
    """Make an entry from the name of one of ours, a function, `module:function` or `file.py:function`."""
    ours = (*AGENTS, *VARIANTS, *REFERENCES)
    settings = _as_json(arguments)
    if isinstance(given, str) and ":" not in given:
        if given not in ours:
            raise unknown("agent (or module:function)", given, ours)
        if num_envs is not None or (name is not None and not settings):
            raise InputError(f"name and num_envs are for a training function, and {given} has its own; leave them out")
        if given in REFERENCES and settings:
            raise InputError(f"{given} has no settings; leave agent_args (--agent-args) out")
        if not settings:
            return Reference(given) if given in REFERENCES else _our_agent(given, given, {})
        found: Entrant = _our_agent(name or f"{given} ({in_words(settings)})", given, settings)
    else:
        found = UsersAgent.of(given, name, num_envs, settings)
    if found.name in ours:
        raise InputError(f"{found.name} is the name of one of our entries; choose another with name (--name)")
    return found


def in_words(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in settings.items())


def _our_agent(name: str, given: str, arguments: dict[str, Any]) -> OurAgent:
    check_not_hidden("agents")
    agent, own = VARIANTS.get(given, (given, {}))
    if arguments:
        known = OurAgent(name, agent).settings()
        for setting in arguments.keys() - known.keys():
            raise unknown(f"setting of {agent}", setting, known)
    return OurAgent(name, agent, own | arguments)


def _as_json(arguments: Mapping[str, Any] | None) -> dict[str, Any]:
    """Check that an entry's arguments are JSON, since they are part of a run's identity and record."""
    try:
        json.dumps(settings := dict(arguments or {}), allow_nan=False, sort_keys=True)
    except (TypeError, ValueError):
        raise InputError(
            f"agent_args is {arguments!r}; map names to finite numbers, text, lists or tables, and bind any other "
            "value with functools.partial"
        ) from None
    return settings
