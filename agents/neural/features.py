"""What a network is given of a state. The features are part of the policy file's format."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor, nn

from agents import older_releases
from qaoi_gym import Scenario

_AGE_FEATURES = 7  # those that `forward` makes of the query flag and the two ages
_MOST_MARKS = 24  # the most one-hot features for a law's state
_MOST_CUSTOM_MARKS = 512  # the same for a custom source, whose neighbouring states need not be alike


def varied_features(point: Any) -> Any:
    """A point of `vary` as features of about unit size."""
    return 4 * point - 2


class SourceFeatures(nn.Module):
    """Turns observations (batch, sources × columns) into features (batch, sources, `count`) of about unit size.

    The env divides ages by `max_age`, which leaves the ages that matter only a few hundredths apart. A law's state is
    given as a number and one-hot, with neighbours sharing a mark if there are many. No probability is an input. Where
    there are batteries or delays, the last feature is the action mask: 1 if the source can send. Where a
    level's charge or a custom source masks single actions, `own_masks` features before it do the same for each action.
    Under `vary`, the observation ends with `varied` values, and each source has those as its first features.
    """

    units: Tensor
    largest: Tensor
    can_send: Tensor
    is_free: Tensor
    allowed: Tensor
    deciding_columns: Tensor

    def __init__(self, scenario: Scenario, observation: str, varied: int = 0) -> None:
        super().__init__()
        layout = scenario.state_layout
        self.varied = varied
        self.sources, self.columns = layout.shape
        self.slots_a_unit = 1.0 if observation == "discrete" else float(scenario.max_age)
        self.typical_age = float(min(scenario.max_age, 2 + self.sources // scenario.channels))
        largest = layout.largest[:, 3:]
        most = [_MOST_MARKS if scenario.has_ages or law != "process" else _MOST_CUSTOM_MARKS for law in layout.chains]
        self.marks = tuple(map(min, (largest.max(axis=0, initial=0) + 1).tolist(), most))
        units = np.ones_like(largest) if observation == "discrete" else largest
        self.register_buffer("units", torch.tensor(units, dtype=torch.float32), persistent=False)
        self.register_buffer("largest", torch.tensor(largest, dtype=torch.float32), persistent=False)
        self.has_masks = layout.has_masks
        self.link_column = layout.column_of["link"] if layout.has_delays else None
        if layout.has_delays:
            free = np.ones((self.sources, layout.largest[:, self.link_column].max() + 1), dtype=np.float32)
            for row, link in zip(free, layout.chains["link"], strict=True):
                row[np.flatnonzero(link.in_flight or () if link else ())] = 0
            self.register_buffer("is_free", torch.tensor(free), persistent=False)
        if "battery" in layout.chains:
            able = np.ones((self.sources, largest[:, -1].max() + 1), dtype=np.float32)
            for row, battery in zip(able, layout.chains["battery"], strict=True):
                row[: len(battery or ())] = battery.chances if battery else ()
            self.register_buffer("can_send", torch.tensor(able), persistent=False)
        self.own_masks = int(scenario.action_layout.sizes.max()) if scenario.action_layout.own_masks else 0
        if self.own_masks:
            self._tabulate_own_masks(scenario)
        self.count = varied + _AGE_FEATURES + sum(1 + marks for marks in self.marks) + self.mask_count

    @property
    def mask_count(self) -> int:
        """The number of a source's last features that are masks."""
        return self.own_masks + 1 if self.has_masks else self.own_masks

    def _tabulate_own_masks(self, scenario: Scenario) -> None:
        actions = scenario.action_layout
        longest = max(len(allowed) for _, allowed in actions.own_masks.values())
        table = np.ones((self.sources, longest, self.own_masks), np.float32)
        columns = np.zeros(self.sources, np.int64)
        for action, (column, allowed) in actions.own_masks.items():
            source = actions.served[action]
            table[source, : len(allowed), action - actions.first[source]] = allowed
            columns[source] = column - 3
        self.register_buffer("allowed", torch.tensor(table), persistent=False)
        self.register_buffer("deciding_columns", torch.tensor(columns), persistent=False)

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(older_releases.FEATURES_IF_NOT_STORED | state)

    def forward(self, observations: Tensor) -> Tensor:
        parts = []
        if self.varied:
            values = observations[:, None, -self.varied :]
            observations = observations[:, : -self.varied]
            parts.append(varied_features(values).expand(-1, self.sources, -1))
        states = observations.reshape(-1, self.sources, self.columns).float()
        query = states[..., :1]
        ages = states[..., 1:3] * (self.slots_a_unit / self.typical_age)
        buffer_age = ages[..., :1]
        monitor_age = ages[..., 1:]
        nearness = 2 / (1 + 2 * ages) - 1
        parts += [2 * query - 1, ages - 1, nearness, query * monitor_age, query * (monitor_age - buffer_age)]
        for law, marks in enumerate(self.marks):
            value = states[..., 3 + law] * self.units[:, law]
            largest = self.largest[:, law].clamp(min=1)
            position = value * ((marks - 1) / largest).clamp(max=1)
            hats = (1 - (position[..., None] - torch.arange(marks, device=value.device)).abs()).relu()
            parts += [(2 * value / largest - 1)[..., None], hats]
        if self.own_masks:
            sources = torch.arange(self.sources, device=states.device)
            deciding = (states[..., 3:] * self.units)[:, sources, self.deciding_columns]
            parts.append(self.allowed[sources, deciding.round().long().clamp(0, self.allowed.shape[1] - 1)])
        if self.has_masks:
            mask = self._looked_up(self.can_send, states, self.columns - 1) if hasattr(self, "can_send") else 1.0
            if self.link_column is not None:
                mask = mask * self._looked_up(self.is_free, states, self.link_column)
            parts.append(torch.as_tensor(mask)[..., None])
        return torch.cat(parts, -1)

    def law_states(self, features: Tensor, law: int) -> np.ndarray:
        """Read each source's state in one law back from its features, as (batch, sources). `law` counts from 0."""
        place = self.varied + _AGE_FEATURES + sum(1 + marks for marks in self.marks[:law])
        values = (features[..., place] + 1) / 2 * self.largest[:, law].clamp(min=1)
        return values.round().long().cpu().numpy()

    def _looked_up(self, table: Tensor, states: Tensor, column: int) -> Tensor:
        """Each source's entry for its state in a law's column."""
        values = (states[..., column] * self.units[:, column - 3]).round().long().clamp(0, table.shape[1] - 1)
        return table.gather(1, values.T).T


class StockFeatures(BaseFeaturesExtractor):
    """The same features in one row, for stable-baselines3's own networks. `scenario` is a scenario file's content."""

    def __init__(self, observation_space: spaces.Space, scenario: dict) -> None:
        features = SourceFeatures(Scenario.from_dict(scenario), "normalized")
        super().__init__(observation_space, features.sources * features.count)
        self.features = features

    def forward(self, observations: Tensor) -> Tensor:
        return self.features(observations).flatten(1)
