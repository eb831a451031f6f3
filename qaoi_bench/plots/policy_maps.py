"""Two-source policies as maps of their actions over the two monitor ages."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qaoi_bench.plots.style import check_picture_path, literal, panels, save
from qaoi_bench.policies import as_policy
from qaoi_gym import Chain, InputError, Scenario, StationaryPolicy
from qaoi_gym.internal import PathLike, ScenarioLike, is_stationary, whole_number

# Idling, then each source's send and sample. They differ in lightness too, for greyscale.
_COLOURS = ("#ffffff", "#56b4e9", "#0b4a7a", "#f5d76e", "#a33c00")
_QUERIES = {(0, 0): "no query", (1, 0): "source 1 queried", (0, 1): "source 2 queried", (1, 1): "both queried"}


def plot_policies(
    policies: Mapping[str, Any],
    scenario: ScenarioLike,
    path: PathLike,
    *,
    buffer_ages: Sequence[int] | None = None,
    up_to: int = 12,
    law_states: Mapping[str, Sequence[int]] | None = None,
) -> None:
    """Draw one row of maps for each named policy, and one column for each pair of query flags.

    A map shows monitor ages from 1 to `up_to`, and blends the actions' colours by their probabilities. `buffer_ages`
    fixes the two buffer ages. By default a random-arrival source has a fresh packet, and an at-will source holds the
    sample that the monitor has. `law_states` fixes the two values of `link_state` or `battery`, by default those of the
    start. A source with a law of queries is shown, when not queried, in the state that is likeliest to lead to one.
    """
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator

    scenario = Scenario.load(scenario)
    if scenario.num_sources != 2:
        raise InputError(f"the scenario has {scenario.num_sources} source(s); action maps need exactly two")
    if not policies:
        raise InputError("policies is empty; give at least one")
    check_picture_path(path)
    if buffer_ages is None:
        buffer_ages = [scenario.max_age * source.at_will for source in scenario.sources]
    if len(buffer_ages) != 2:
        raise InputError(f"buffer_ages is {buffer_ages!r}; give one for each of the two sources")
    buffers = [whole_number("buffer_ages", age, 0) for age in buffer_ages]
    oldest = min(whole_number("up_to", up_to, high=500), scenario.max_age)
    laws = _law_states(scenario, law_states or {})
    sends = [1 + 2 * place + sampled for place, s in enumerate(scenario.sources) for sampled in range(1 + s.at_will)]
    colours = np.array([to_rgb(_COLOURS[place]) for place in (0, *sends)])
    figure, axes = panels(len(policies), len(_QUERIES), size=(2.3, 2.35), sharex=True, sharey=True)
    for row, (name, candidate) in zip(axes, policies.items(), strict=True):
        policy = as_policy(candidate, scenario)
        if not is_stationary(policy):
            raise InputError(f"{name} depends on more than the state, so it has no map; choose a stationary policy")
        for panel, (queries, title) in zip(row, _QUERIES.items(), strict=True):
            picture = (action_map(policy, queries, buffers, oldest, laws) @ colours).clip(0, 1)
            panel.imshow(picture, origin="lower", extent=(0.5, oldest + 0.5) * 2, interpolation="nearest")
            panel.set_title(title, fontsize=10)
            panel.spines[:].set_visible(True)
            panel.grid(False)
            for axis in (panel.xaxis, panel.yaxis):
                axis.set_major_locator(MaxNLocator(6, integer=True))
        row[0].set_ylabel(f"{literal(name)}\nmonitor age 2")
    for panel in axes[-1]:
        panel.set_xlabel("monitor age 1")
    patches = [
        Patch(facecolor=c, edgecolor="black", label=n) for c, n in zip(colours, scenario.action_names, strict=True)
    ]
    held = ", ".join("as at the monitor" if age >= oldest else str(age) for age in buffers)
    held += "".join(f"; {name}: {first}, {second}" for name, (first, second) in laws.items())
    figure.legend(handles=patches, loc="outside upper center", ncols=5, frameon=False, title=f"buffer ages: {held}")
    save(figure, path)


def _law_states(scenario: Scenario, given: Mapping[str, Sequence[int]]) -> dict[str, Sequence[int]]:
    layout = scenario.state_layout
    states: dict[str, Sequence[int]] = {
        scenario.columns[layout.column_of[law]]: [int(np.argmax(chain.start)) if chain else 0 for chain in chains]
        for law, chains in layout.chains.items()
        if law != "queries"
    }
    for name, values in given.items():
        if name not in states or len(values) != 2:
            raise InputError(f"law_states has {name} = {values}; give two values for any of {list(states)}")
    return states | dict(given)


def _query_state(chain: Chain | None, queried: int) -> int:
    if chain is None:
        return 0
    next_chances = [sum(chain.chances[target] * chance for target, chance in row) for row in chain.on_idle]
    return max(range(len(chain)), key=lambda state: (chain.chances[state] == queried, next_chances[state]))


def action_map(
    policy: StationaryPolicy,
    queries: Sequence[int],
    buffer_ages: Sequence[int],
    oldest: int,
    law_states: Mapping[str, Sequence[int]] | None = None,
) -> np.ndarray:
    """Action probabilities as (monitor age 2, monitor age 1, actions). Two actions in one slot count half each."""
    scenario, layout = policy.scenario, policy.scenario.action_layout
    monitors = np.stack(np.meshgrid(np.arange(1, oldest + 1), np.arange(1, oldest + 1)), axis=-1).reshape(-1, 2)
    query_states = [
        _query_state(source.chain("queries"), flag) for source, flag in zip(scenario.sources, queries, strict=True)
    ]
    # A buffer is never older than its monitor.
    columns: dict[str, Any] = {
        "query": queries,
        "buffer_age": np.minimum(buffer_ages, monitors),
        "monitor_age": monitors,
    }
    columns |= {"query_state": query_states, **(law_states or {})}
    states = np.stack(np.broadcast_arrays(*(columns[name] for name in scenario.columns)), axis=-1)
    taken = np.eye(layout.count)[layout.joint].max(axis=1)
    taken[1:, 0] = 0
    return (policy.probabilities(states) @ (taken / taken.sum(axis=1, keepdims=True))).reshape(oldest, oldest, -1)
