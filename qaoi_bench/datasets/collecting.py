"""Play behaviour policies in the env, and keep every step."""

import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from baselines import fits_exactly
from qaoi_bench.datasets import files
from qaoi_bench.datasets.behaviour import Behaviour
from qaoi_bench.progress import report
from qaoi_bench.scoring.policies import as_policy, scenario_for
from qaoi_gym import InputError, QAoIVectorEnv, Scenario, TooLargeError
from qaoi_gym.envs.single import EPISODE_SLOTS
from qaoi_gym.model.scenario import ScenarioLike
from qaoi_gym.support.errors import number, numbers, whole_number
from qaoi_gym.support.machine import memory_limit
from qaoi_gym.support.storage import PathLike, check_writable
from qaoi_gym.support.wrapper_stack import AnyEnv

_MOST_SOURCES_AT_ONCE = 16_384  # copies × sources
_REFERENCE_STEPS = 2_000_000  # of all sources together, for each of a Minari data set's reference scores
_MOST_REFERENCE_EPISODES = 4096


def collect(
    agent: Any,
    scenario: ScenarioLike | None = None,
    *,
    steps: int = 100_000,
    seed: int = 0,
    noise: float = 0.0,
    episode_steps: int = EPISODE_SLOTS,
    shares: Sequence[float] | None = None,
    out: PathLike | None = None,
    minari: str | None = None,
    env: AnyEnv | None = None,
    takes: str | None = None,
    gives: str | None = None,
) -> dict[str, np.ndarray]:
    """Collect a data set for offline RL, as whole episodes end to end.

    Args:
        agent: Anything that `as_policy` takes, or a list of such for a mix.
        scenario: By default that of `env`, or a `Policy`'s own.
        steps: The number of steps in all.
        seed: The seed of all draws.
        noise: The share of the steps in which the action is drawn uniformly.
        episode_steps: The length of each episode.
        shares: Each agent's share of the episodes of a mix; by default equal ones.
        out: An `.npz` file to write, which also holds the scenario and the behaviour's score.
        minari: The id of a Minari data set to write, such as `qaoi/small-v0`. It has reference scores.
        env: The wrapped env that the agent was trained in, as in `evaluate`.
        takes: A function's input, as in `evaluate`.
        gives: A function's output, as in `evaluate`.

    Returns:
        Arrays with the keys of DSRL: `observations`, `next_observations`, `actions`, `rewards`, `costs`, `terminals`
        and `timeouts`. A reward is minus the QAoI, and `costs` has a column for each budget. `action_probs` is the
        chance with which each action was taken, or NaN if the agent does not give it. For a mix, `policies` says whose
        each step is.

    Raises:
        InputError: If an argument is out of range, or `out` or `minari` cannot be written.
        TooLargeError: If the steps would take over half of the memory.
    """
    agents = list(agent) if isinstance(agent, list | tuple) else [agent]
    scenario = scenario_for(agents[0] if agents else None, scenario, env)
    steps = whole_number("steps", steps)
    length = whole_number("episode_steps", episode_steps)
    noise = number("noise", noise, high=1)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    _check_size(scenario, steps + length if steps > length else steps)  # the last episode is played whole
    episodes = _shared_out(math.ceil(steps / length), shares, len(agents))
    if out is not None:
        if Path(out).suffix != ".npz":
            raise InputError(f"out is {out}; end the file's name in .npz")
        check_writable(out)
    if minari is not None:
        files.check_minari(minari)
    policies = [as_policy(one, scenario, env=env, takes=takes, gives=gives) for one in agents]
    behaviours = [Behaviour.of(policy, scenario, noise) for policy in policies]
    players = rng.permutation(np.repeat(np.arange(len(agents)), episodes))
    data = {name: values[:steps] for name, values in _played(behaviours, players, min(length, steps), rng).items()}
    data["timeouts"][-1] = True
    if np.isnan(data["action_probs"]).any():
        warnings.warn(
            "action_probs is NaN for an agent that does not tell its probabilities, or has too many joint actions to "
            "list; importance sampling needs a stationary one that gives them",
            stacklevel=2,
        )
    if out is not None:
        files.write_npz(out, data, behaviours, episodes / episodes.sum(), {"seed": seed, "noise": noise})
    if minari is not None:
        files.write_minari(minari, data, scenario, length, _reference_scores(scenario, length))
    return data


def _reference_scores(scenario: Scenario, length: int) -> dict[str, Any]:
    """The mean returns that Minari normalises to 0 and to 1: the best state-blind policy's, and the optimal one's.

    Both keep the shared budgets. Uniformly random actions do not, and can have a higher return than the optimum.
    """
    episodes = int(np.clip(_REFERENCE_STEPS // (length * scenario.num_sources), 1, _MOST_REFERENCE_EPISODES))
    names = {"ref_min_score": "random", "ref_max_score": "optimal" if fits_exactly(scenario) else "index"}
    scores: dict[str, Any] = {"num_episodes_average_score": episodes}
    try:
        for key, name in names.items():
            behaviour = Behaviour.of(as_policy(name, scenario), scenario, 0.0)
            steps = _steps(behaviour, episodes, length, np.random.default_rng(0))
            scores[key] = float(sum(step["rewards"].mean() for step in steps))
    except InputError as error:
        warnings.warn(f"the Minari data set has no reference scores, because {error}", stacklevel=3)
        return {}
    return scores


def _shared_out(episodes: int, shares: Sequence[float] | None, count: int) -> np.ndarray:
    """The number of episodes that each of `count` agents plays."""
    given = np.ones(count) if shares is None else numbers("shares", shares)
    if len(given) != count or not given.any():
        raise InputError(f"shares is {shares!r}, for {count} agent(s); give at least one agent, and a share for each")
    counts = np.diff(np.rint(episodes * np.cumsum([0, *given]) / given.sum())).astype(int)
    if not counts[given > 0].all():
        raise InputError(f"{episodes} episode(s) leave an agent without any; raise steps, or lower episode_steps")
    return counts


def _check_size(scenario: Scenario, steps: int) -> None:
    needed = 8 * steps * (scenario.state_layout.largest.size + scenario.channels + len(scenario.budgets) + 4)
    if needed > memory_limit() / 2:
        raise TooLargeError(f"steps would take {needed / 1e9:.1f} GB, over half of the memory; collect fewer at a time")


def _played(
    behaviours: Sequence[Behaviour], players: np.ndarray, length: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Play an episode of `length` steps for each entry of `players`, many of them side by side."""
    scenario = behaviours[0].scenario
    done = 0
    data: dict[str, np.ndarray] = {}
    width = max(1, _MOST_SOURCES_AT_ONCE // scenario.num_sources)
    for player, behaviour in enumerate(behaviours):
        own = np.flatnonzero(players == player)
        for episodes in (own[first : first + width] for first in range(0, len(own), width)):
            for slot, step in enumerate(_steps(behaviour, len(episodes), length, rng)):
                for name, values in step.items():
                    if name not in data:
                        data[name] = np.empty((len(players), length, *values.shape[1:]), values.dtype)
                    data[name][episodes, slot] = values
                done += len(episodes)
                report("collecting", done / (len(players) * length))
    if len(behaviours) > 1:
        data["policies"] = np.repeat(players[:, None], length, axis=1)
    return {name: values.reshape(-1, *values.shape[2:]) for name, values in data.items()}


def _steps(behaviour: Behaviour, copies: int, length: int, rng: np.random.Generator) -> Iterator[dict[str, np.ndarray]]:
    scenario = behaviour.scenario
    layout = behaviour.scenario.action_layout
    envs = QAoIVectorEnv(copies, scenario, max_episode_steps=length)
    observations, _ = envs.reset(seed=int(rng.integers(2**63)))
    memory = behaviour.initial_memory(copies)
    for _ in range(length):
        states = scenario.state_layout.to_states(observations)
        actions, chances = behaviour.draw(states, memory, rng)
        following, _, terminated, truncated, info = envs.step(layout.shaped(actions))
        behaviour.remember(memory, layout.shaped(layout.carried_out(states, actions)))
        yield {
            "observations": observations,
            "next_observations": following,
            "actions": layout.shaped(actions),
            "rewards": 0 - info["qaoi"],
            "costs": info["costs"],
            "terminals": terminated,
            "timeouts": truncated,
            "action_probs": chances,
        }
        observations = following
