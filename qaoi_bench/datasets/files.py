"""A data set as an `.npz` file, and in Minari's store."""

import json
import shutil
import warnings
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import Any

import gymnasium as gym
import numpy as np

import baselines
from baselines.mdp.occupancy import can_evaluate
from qaoi_bench.datasets.behaviour import Behaviour
from qaoi_gym import Averages, InputError, Scenario, simulate
from qaoi_gym.policies.base import is_stationary
from qaoi_gym.simulation.runs import compiled_form
from qaoi_gym.support.storage import FORMAT_VERSION, PathLike, atomic_file

_HORIZON = 10_000  # for a policy that is asked in each slot


def write_npz(
    path: PathLike,
    data: Mapping[str, np.ndarray],
    behaviours: Sequence[Behaviour],
    shares: np.ndarray,
    made_with: Mapping[str, Any],
) -> None:
    """^ Write a data set that NumPy opens without pickle. The `scenario` is JSON text."""
    scenario = behaviours[0].scenario
    averages = [_averages(behaviour) for behaviour in behaviours]
    scores = np.array([[one.qaoi, *one.usage] for one in averages])
    about: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "scenario": json.dumps(scenario.to_dict()),
        "cost_names": scenario.cost_names,
        "behaviour_score": shares @ scores,
        "behaviour_method": "exact" if all(one.slots is None for one in averages) else "simulated",
    }
    if len(behaviours) > 1:
        about |= {"policy_scores": scores, "policy_shares": shares}
    with atomic_file(path) as file:
        np.savez_compressed(file, **{**about, **made_with, **data})


def _averages(behaviour: Behaviour) -> Averages:
    policy = behaviour.as_played
    scenario = behaviour.scenario
    if is_stationary(policy) and can_evaluate(policy, scenario):
        return baselines.evaluate_exact(policy, scenario)
    return simulate(policy, scenario, horizon=None if compiled_form(policy)[0] else _HORIZON)


def check_minari(dataset_id: str) -> None:
    for package in ("minari", "h5py"):
        if find_spec(package) is None:
            raise InputError(f'minari is set, and {package} is not installed; pip install "minari[create,hdf5]"')
    from minari.dataset.minari_dataset import parse_dataset_id
    from minari.storage import get_dataset_path

    try:
        parse_dataset_id(dataset_id)
    except (TypeError, ValueError):
        raise InputError(f"minari is {dataset_id!r}; give an id with a version, such as qaoi/small-v0") from None
    if get_dataset_path(dataset_id).exists():
        raise InputError(f"Minari has a data set {dataset_id} already; choose another id, or delete that one")


def write_minari(
    dataset_id: str,
    data: Mapping[str, np.ndarray],
    scenario: Scenario,
    episode_steps: int,
    reference_scores: Mapping[str, Any],
) -> None:
    """Write a data set to Minari's store. As in any such set, `infos` start with the reset's entry.

    That entry is 0, but in `policies` it is the episode's policy too. `reference_scores` are Minari's keywords.
    """
    import minari
    from minari.data_collector import EpisodeBuffer
    from minari.storage import get_dataset_path

    episodes = []
    for number, first in enumerate(range(0, len(data["rewards"]), episode_steps)):
        own = {name: values[first : first + episode_steps] for name, values in data.items()}
        infos = {name: np.insert(own[name], 0, 0, axis=0) for name in ("costs", "action_probs")}
        if "policies" in own:
            infos["policies"] = np.insert(own["policies"], 0, own["policies"][0])
        episodes.append(
            EpisodeBuffer(
                id=number,
                observations=np.concatenate([own["observations"][:1], own["next_observations"]]),
                actions=own["actions"],
                rewards=own["rewards"].tolist(),
                terminations=own["terminals"].tolist(),
                truncations=own["timeouts"].tolist(),
                infos=infos,
            )
        )
    no_penalty = [0.0] * len(scenario.budgets)
    env = gym.make("QAoI-v0", scenario=scenario.to_dict(), multipliers=no_penalty, max_episode_steps=episode_steps)
    folder = get_dataset_path(dataset_id)
    is_new = not folder.exists()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`.*` is set to None")  # the author and the like are the user's to add
        try:
            minari.create_dataset_from_buffers(dataset_id, episodes, env, eval_env=env, **reference_scores)
        except BaseException:
            if is_new:  # a half-written folder would block the id
                shutil.rmtree(folder, ignore_errors=True)
            raise
