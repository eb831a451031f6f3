"""Who is benchmarked: one of our agents, a reference to compare with, or a user's training function."""

import contextlib
import functools
import hashlib
import importlib.util
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import baselines
from qaoi_bench.suite.references import count_table, estimate_and_solve
from qaoi_bench.suite.user_code import Script, own_imports
from qaoi_bench.training import AGENTS, unplayable
from qaoi_gym import InputError, Policy, Scenario
from qaoi_gym.internal import PRESETS, WrapperWatch, env_id, unknown

VARIANTS = {
    f"{agent}-uncalibrated": (agent, {"calibration_share": 0.0})
    for agent in ("ppo-lagrangian", "cpo", "focops", "sac-lagrangian")
}
REFERENCES = {"index": "model", "max-weight": "model", "estimate-and-solve": "structure", "count-table": "nothing"}
"""What each of them knows."""
_WHOLE_ROLLOUTS = 16_384  # a number of steps at which each of our agents stops without going past it
_SNAPSHOT_SHARES = (0.05, 0.25)  # of the steps
_STEPS_A_COPY = 2000  # of a reference that learns


class Snapshot(NamedTuple):
    steps: int
    policy: Policy


class Trained(NamedTuple):
    """`how` has the keywords of `evaluate` that go with `agent`. The rest are copies from earlier in the training."""

    agent: Any
    how: dict[str, Any]
    snapshots: tuple[Snapshot, ...] = ()
    before_calibration: Snapshot | None = None


@dataclass(frozen=True)
class OurAgent:
    name: str

    @property
    def agent(self) -> str:
        return VARIANTS[self.name][0] if self.name in VARIANTS else self.name

    def settings(self) -> dict[str, Any]:
        from agents.training.catalogue import default_settings

        return default_settings(self.agent) | (VARIANTS[self.name][1] if self.name in VARIANTS else {})

    def identity(self) -> dict[str, Any]:
        return {}

    def unplayable(self, scenario: Scenario) -> str:
        return unplayable(self.agent, scenario)

    def train(self, scenario: Scenario, seed: int, steps: int) -> Trained:
        from agents.model_intake import frozen_policy
        from agents.training.callbacks import BetweenRollouts
        from agents.training.catalogue import make_agent, one_thread

        steps, settings = steps - steps % _WHOLE_ROLLOUTS, self.settings()
        calibration_steps = steps * settings.get("calibration_share", 0.0)
        marks = [share * steps for share in _SNAPSHOT_SHARES] + [steps - calibration_steps] * (calibration_steps > 0)
        snapshots: list[Snapshot] = []

        def keep(model: Any, finished: bool) -> None:
            while len(snapshots) < len(marks) and model.num_timesteps >= marks[len(snapshots)]:
                snapshots.append(Snapshot(model.num_timesteps, frozen_policy(model, scenario)))

        with one_thread():
            model = make_agent(self.agent, scenario, seed, settings=settings).learn(steps, BetweenRollouts(keep))
        before_calibration = snapshots.pop() if calibration_steps else None
        return Trained(model, {}, tuple(snapshots), before_calibration)


@dataclass(frozen=True)
class Reference:
    """One of `REFERENCES`. Those that know the model take no step."""

    name: str

    def settings(self) -> None:
        return None

    def identity(self) -> dict[str, Any]:
        return {}

    def unplayable(self, scenario: Scenario) -> str:
        if self.name == "count-table" and (scenario.channels > 1 or not baselines.fits_exactly(scenario)):
            return "count-table takes one channel, and no more states than the exact method does"
        return ""

    def train(self, scenario: Scenario, seed: int, steps: int) -> Trained:
        if REFERENCES[self.name] == "model":
            return Trained(self.name, {})
        learner = count_table if self.name == "count-table" else estimate_and_solve
        envs = _task_env(scenario, max(1, steps // _STEPS_A_COPY))
        return Trained(*learner.train(envs, scenario.budgets, seed, steps))


def _task_env(scenario: Scenario, num_envs: int | None) -> Any:
    options: dict[str, Any] = {"scenario": scenario, "multipliers": np.zeros(len(scenario.budgets))}
    task_id = next((env_id(name) for name in PRESETS if Scenario.load(name) == scenario), "QAoI-v0")
    if num_envs is None:
        return gym.make(task_id, **options)
    return gym.make_vec(
        task_id, num_envs, **options, max_episode_steps=None, random_horizon=True, autoreset_mode="SameStep"
    )


@dataclass(frozen=True)
class UsersAgent:
    """`function` travels to a worker by pickle, or is the name of one in `script`."""

    name: str
    function: Callable[..., Any] | str
    num_envs: int | None
    fingerprint: str
    script: Script | None = field(default=None, repr=False)

    def settings(self) -> None:
        return None

    def identity(self) -> dict[str, Any]:
        return {"num_envs": self.num_envs, "code": self.fingerprint}

    def unplayable(self, scenario: Scenario) -> str:
        return ""

    def train(self, scenario: Scenario, seed: int, steps: int) -> Trained:
        env = _task_env(scenario, self.num_envs)
        env.reset(seed=seed)
        with WrapperWatch() as watch:
            result = self.resolved()(env, scenario.budgets, seed, steps)
        agent, how = result if isinstance(result, tuple) and len(result) == 2 else (result, {})
        if agent is None or not isinstance(how, dict) or how.keys() - {"env", "takes", "gives", "deterministic"}:
            raise InputError(
                "the training function must return the agent, or (agent, {...}) with any of the keywords env, takes, "
                "gives and deterministic of evaluate"
            )
        # A model knows its env. Anything else saw the observations of the one that it was handed.
        knows_inputs = hasattr(agent, "get_env") or how.keys() & {"env", "takes"}
        if not knows_inputs:
            watch.check_unwrapped('return (agent, {"env": wrapped}), or say what it reads with {"takes": ...}')
        return Trained(agent, how if knows_inputs else how | {"env": gym.make("QAoI-v0", scenario=scenario)})

    def resolved(self) -> Callable[..., Any]:
        if not isinstance(self.function, str):
            return self.function
        assert self.script is not None
        return _function_in(self.script.load(f"agent_{self.fingerprint}"), self.function, self.name)


Entrant = OurAgent | Reference | UsersAgent


def entrant(given: object, name: str | None, num_envs: int | None) -> Entrant:
    """From the name of one of our agents or references, a function, `module:function` or `file.py:function`."""
    if isinstance(given, str) and ":" not in given:
        if given not in (*AGENTS, *VARIANTS, *REFERENCES):
            raise unknown("agent (or module:function)", given, (*AGENTS, *VARIANTS, *REFERENCES))
        if name is not None or num_envs is not None:
            raise InputError(f"name and num_envs are for a training function, and {given} has its own; leave them out")
        return Reference(given) if given in REFERENCES else OurAgent(given)
    if isinstance(given, str):
        where, _, function = given.rpartition(":")
        if where.endswith(".py") or Path(f"{where}.py").is_file():
            path = Path(where if where.endswith(".py") else f"{where}.py")
            if not path.is_file():
                raise InputError(f"there is no file {path}; check the path")
            script = Script(str(path.resolve()), path.read_bytes())
            text = _with_imports(script.source, Path(script.path).parent)
            agent = UsersAgent(name or path.stem, function, num_envs, _digest(text + function), script)
            agent.resolved()
            return _named_apart(agent)
        given = _function_in(importlib.import_module(where), function, where)
    if not callable(given):
        raise InputError(f"agent is {given!r}; give a function train(env, budgets, seed, steps), or module:function")
    own_name = getattr(given.func if isinstance(given, functools.partial) else given, "__name__", type(given).__name__)
    return _named_apart(UsersAgent(name or own_name, given, num_envs, _fingerprint(given)))


def _named_apart(agent: UsersAgent) -> UsersAgent:
    if agent.name in (*AGENTS, *VARIANTS):
        raise InputError(f"{agent.name} is the name of one of our agents; choose another with name (--name)")
    return agent


def _function_in(module: Any, name: str, where: str) -> Callable[..., Any]:
    if not callable(function := getattr(module, name, None)):
        raise InputError(f"{where} has no function {name}; name the one that takes (env, budgets, seed, steps)")
    return function


def _fingerprint(function: Callable[..., Any]) -> str:
    """Of the function as pickled and of its files, so that changed code or arguments are run anew."""
    import cloudpickle

    source = ""
    with contextlib.suppress(OSError, TypeError):  # typed at a prompt, in which case the pickle holds its code
        path = Path(inspect.getfile(function.func if isinstance(function, functools.partial) else function))
        source = _with_imports(path.read_bytes(), path.parent)
    return _digest(source + cloudpickle.dumps(function).hex())


def _with_imports(source: bytes, folder: Path) -> str:
    """A file's text, and a digest of each file of the user's that it imports."""
    files = [file for own in own_imports(source, folder).values() for file in own]
    return importlib.util.decode_source(source) + "".join(
        hashlib.sha256(file.read_bytes()).hexdigest() for file in files
    )


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
