"""How a release's trajectories and public surface are recorded.

`formats/v1` holds what release 0.1 (commit d0da2a5) gave, `formats/0.2` what release 0.2 (commit 0fa8129) gave,
`formats/0.3` what release 0.3 (commit b0e06aa) gave, and `formats/0.4` what release 0.4 (commit 2a90268) gave.
"""

import argparse
import dataclasses
import importlib
import inspect
import json
import pickle
import subprocess

import gymnasium as gym
import numpy as np
from folders import FORMATS
from gymnasium.envs.registration import EnvSpec

from qaoi_bench import evaluate, export
from qaoi_gym import Logs

PACKAGES = ("qaoi_gym", "baselines", "agents", "qaoi_bench")
MIXED = {
    "max_age": 6,
    "discount": 0.9,
    "sources": [
        {"kind": "at_will", "success_prob": 0.5, "query_stay_on": 0.1, "weight": 2.5},
        {"kind": "random_arrival", "arrival_rate": 0.3, "query_stay_off": 0.9},
        {"kind": "at_will", "query_stay_on": 1, "query_stay_off": 0},
    ],
}
LOGS = Logs(deliveries=[1, 0, 0, 1, 1], arrivals=[0, 0, 1], queries={1: [1, 1, 0, 1, 0, 0, 0]})
ENVS = {
    "default": {},
    "crowd": {"scenario": "crowd-10", "multipliers": (2, 3)},
    "mixed": {"scenario": MIXED, "observation": "discrete"},
    "logs": {"scenario": "small", "logs": LOGS},
    "vector": {"num_envs": 3},
    "vector-random-horizon": {"num_envs": 5, "scenario": MIXED, "random_horizon": True},
    "vector-same-step": {"num_envs": 2, "scenario": "lossy", "autoreset_mode": "SameStep"},
    "vector-logs": {"num_envs": 2, "scenario": "small", "logs": LOGS},
}
OWN_CHAIN = {
    "max_age": 3,
    "discount": 0.9,
    "sampling_budget": 0.2,
    "sources": [
        {
            "kind": "at_will",
            "link": {"chances": [0.4, 0.9], "on_lost": [1, 1], "on_delivered": [0, 0], "on_new_packet": [0, 0]},
            "penalty": {"power": 2},
            "duty_cycle": 0.3,
        },
        {"kind": "random_arrival", "queries": {"period": 3}, "deadline": 2, "late_share": 0.7},
    ],
}
WITH_LAWS = ("polled", "fading", "harvest", "deadline", "crowd-mixed", "crowd-40x4")
LAW_ENVS = {
    **{name: {"scenario": name} for name in WITH_LAWS},
    **{f"vector-{name}": {"num_envs": 2, "scenario": name, "random_horizon": True} for name in WITH_LAWS},
    "own-chain": {"scenario": OWN_CHAIN, "observation": "discrete"},
    "fading-logs": {"scenario": "fading", "logs": LOGS},
}

PROCESSES_AND_CLOCKS = {
    "max_age": 4,
    "discount": 0.9,
    "sampling_budget": 0.25,
    "sources": [
        {"kind": "tracked", "process": {"new_version": 0.4}, "queries": {"period": 2, "phase": 1}, "weight": 2},
        {"kind": "at_will", "link": {"delay": [0.5, 1]}, "duty_cycle": 0.3},
    ],
}
NEWER_PRESETS = (
    *("versions", "incorrect", "delayed", "crowd-polled", "hard-three", "hard-tracked", "hard-delays"),
    *("hard-poller", "hard-deadlines", "hard-batteries", "hard-dashboard"),
)
NEWER_ENVS = {
    **{name: {"scenario": name} for name in NEWER_PRESETS},
    **{f"vector-{name}": {"num_envs": 2, "scenario": name, "random_horizon": True} for name in NEWER_PRESETS},
    "processes-and-clocks": {"scenario": PROCESSES_AND_CLOCKS, "observation": "discrete"},
}

MACHINE = {
    "kind": "custom",
    "moves": [[[0.7, 0.3, 0], [0, 0.6, 0.4], [0, 0, 1]], [[1, 0, 0], [0.9, 0.1, 0], [0.6, 0, 0.4]]],
    "costs": [-1, 0.5, 3],
    "uses": {"energy": [[0, 0, 0], [1, 1, 2.5]]},
    "allowed": [[1, 1, 1], [0, 1, 1]],
    "state_names": ["New", "Worn", "Broken"],
    "action_names": ["run", "repair"],
}
TWO_LEVELS = [{"success_prob": 0.4, "uses": {"energy": 1}}, {"success_prob": 0.9, "uses": {"energy": 3}}]
LEVELS_AND_CUSTOM = {
    "max_age": 3,
    "discount": 0.9,
    "transmission_budget": 0.6,
    "sampling_budget": 0.2,
    "resources": {"energy": 0.7},
    "sources": [{"kind": "at_will", "levels": TWO_LEVELS, "sample_uses": {"energy": 0.5}}, MACHINE],
}
RANGES = {"transmission_budget": (0.2, 0.6), "success_prob": (0.5, 0.9)}
ARM_PRESETS = ("power", "arms-relay", "arms-packets", "arms-power", "arms-conveyor", "arms-lock")
ARM_ENVS = {
    **{name: {"scenario": name} for name in ARM_PRESETS},
    **{f"vector-{name}": {"num_envs": 2, "scenario": name, "random_horizon": True} for name in ARM_PRESETS},
    "levels-and-custom": {"scenario": LEVELS_AND_CUSTOM, "observation": "discrete"},
    "vector-varied": {"num_envs": 3, "scenario": "small", "vary": RANGES},
}


def serve_the_older(states):
    """A user's function, which pickles name."""
    return np.where(states[:, 0, 2] >= states[:, 1, 2], 2, 3)


def on_one_observation(observation):
    return 2 if observation[2] > 0.5 else 3


class OwnPredictor:
    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        return np.where(observation[:, 2] > 0.5, 2, 3), None


def play(env, steps=60):
    """A row for each step: the observation, the reward, the end of the episode and the info."""
    count = env.unwrapped.scenario.num_actions
    rows = []
    copies = getattr(env, "num_envs", None)
    for action in np.random.default_rng(0).integers(count, size=(steps, *env.action_space.shape)):
        observation, reward, _, truncated, info = env.step(action)
        shown = [info[key] for key in ("qaoi", "costs", "usage", "budget_slack", "multipliers")]
        rows.append(np.hstack([np.ravel(part) for part in (observation, reward, truncated, *shown)]))
        if not copies and truncated:
            env.reset()
    return np.array(rows)


def trajectory(name):
    options = (ENVS | LAW_ENVS | NEWER_ENVS | ARM_ENVS)[name]
    make = gym.make_vec if "num_envs" in options else gym.make
    env = make("QAoI-v0", max_episode_steps=25, **options)
    env.reset(seed=7)
    return play(env)


def firmware_output(folder, policy):
    """What `formats/0.3/firmware.c` prints when it is built on the export of a stored policy."""
    stored = FORMATS / "0.3"
    burst = None if policy == "timer" else 5
    export(PROCESSES_AND_CLOCKS, folder / "schedule.c", policy=stored / "policies" / f"{policy}.npz", burst=burst)
    build = ["cc", "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-I.", stored / "firmware.c", "schedule.c"]
    subprocess.run([*build, "-o", "firmware"], cwd=folder, check=True)
    return subprocess.check_output([folder / "firmware"], text=True).splitlines()


def _parameters(function):
    def default(value):
        if value is inspect.Parameter.empty:
            return None
        return repr(value) if isinstance(value, int | float | str | None) else "given"

    return [[p.name, p.kind.name, default(p.default)] for p in inspect.signature(function).parameters.values()]


def signatures():
    """Each public name with its parameters as (name, kind, default), and each public member of a class."""
    found = {}
    for package in PACKAGES:
        module = importlib.import_module(package)
        for name in module.__all__:
            value = getattr(module, name)
            path = f"{package}.{name}"
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            found[path] = _parameters(value) if callable(value) and not is_error else []
            if not inspect.isclass(value):
                continue
            if dataclasses.is_dataclass(value):
                found |= {f"{path}.{field.name}": [] for field in dataclasses.fields(value)}
            for base in value.__mro__:
                for member in vars(base) if base.__module__.startswith(PACKAGES) else ():
                    if not member.startswith("_"):
                        attribute = getattr(value, member)
                        found[f"{path}.{member}"] = (
                            _parameters(attribute) if inspect.isroutine(attribute) and callable(attribute) else []
                        )
    return found


def flags(parser, command="qaoi"):
    """Each command's flags, with their choices."""
    found = {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, child in action.choices.items():
                found |= flags(child, f"{command} {name}")
        else:
            found |= {
                f"{command} {flag}": list(action.choices or ()) for flag in action.option_strings or [action.dest]
            }
    return found


TUNED_THEN = {"n_envs": 512, "n_epochs": 2, "integral_gain": 0.05, "proportional_gain": 0.25, "calibration_share": 0.12}
TUNED_THEN |= {"ent_decay": 3.0, "barrier_coef": 0.03, "earlier_rules": True}
"""PPO-Lagrangian's defaults that have been tuned since. They change how well it learns, and no call's meaning."""


class Release:
    """The folder of what one release stored, and the scenario that its policies are for."""

    def __init__(self, name, scenario=None):
        self.folder = FORMATS / name
        self.scenario = scenario

    def json(self, name):
        return json.loads((self.folder / f"{name}.json").read_text())

    def unpickled(self):
        return pickle.loads((self.folder / "objects.pickle").read_bytes())

    def figures(self, policy, scenario=None):
        score = evaluate(policy, scenario or self.scenario, slots=20_000)
        return [score.qaoi, *score.usage]

    def assert_same_trajectory(self, name):
        self._assert_recorded(trajectory(name), "trajectories.npz", name)

    def assert_carries_on(self, env, name):
        self._assert_recorded(play(env), "continuations.npz", name)

    def assert_spec_makes_the_same_env(self):
        env = gym.make(EnvSpec.from_json((self.folder / "env_spec.json").read_text()))
        env.reset(seed=7)
        self.assert_carries_on(env, "env_spec")

    def _assert_recorded(self, rows, file, name):
        with np.load(self.folder / file) as recorded:
            np.testing.assert_allclose(rows, recorded[name], rtol=1e-12, atol=1e-12)
