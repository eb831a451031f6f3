"""A network's layers as arrays for compiled rules, so that a crowd is simulated without a call to torch in every slot.

Every feature depends on the query and one other column, so a source's share of the first layer is a sum of one table
row for each column. The tables are read off the network itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from qaoi_gym import Scenario
from qaoi_gym.model.states import BUFFER_AGE, QUERY
from qaoi_gym.support.compiling import helper

_MAX_TABLE_ENTRIES = 50_000_000


class FirstLayer(NamedTuple):
    rows: np.ndarray  # (sources, query, the columns' values end to end, width)
    first_values: np.ndarray  # where each column's values start


@torch.no_grad()
def first_layer(scenario: Scenario, shares: Callable[[Tensor], Tensor], width: int) -> FirstLayer | None:
    """Tabulate the first layer, or return `None` if no table of this form fits.

    `shares` turns observations into each source's part of the layer, as (batch, sources, width).
    """
    layout = scenario.state_layout
    sizes = layout.largest.max(axis=0)[BUFFER_AGE:] + 1
    mask_has_two_columns = layout.has_delays and "battery" in layout.chains
    if mask_has_two_columns or 2 * scenario.num_sources * sizes.sum() * width > _MAX_TABLE_ENTRIES:
        return None
    firsts = np.cumsum([0, 0, *sizes[:-1]])
    states = np.zeros((2, sizes.sum(), *layout.shape), dtype=int)
    states[1, ..., QUERY] = 1
    for column, size in enumerate(sizes, BUFFER_AGE):
        values = np.minimum(np.arange(size)[:, None], layout.largest[:, column])
        states[:, firsts[column] : firsts[column] + size, :, column] = values
    observations = torch.from_numpy(layout.to_observations(states.reshape(-1, *layout.shape)))
    rows = shares(observations).unflatten(0, (2, -1)).permute(2, 0, 1, 3).numpy().copy()
    rows[:, :, sizes[0] :] -= rows[:, :, :1]  # the state of zeros counts once, with the first column
    return FirstLayer(rows, firsts)


@torch.no_grad()
def with_bias(layer: nn.Linear) -> np.ndarray:
    """A layer's weights with a row for each input, and the bias as the last row."""
    return torch.cat([layer.weight.T, layer.bias[None]]).numpy().copy()


@helper
def add_source(layer: FirstLayer, state: np.ndarray, source: int, outputs: np.ndarray) -> None:
    """Add one source's part of the first layer to `outputs`."""
    rows = layer.rows[source, state[source, QUERY]]
    for column in range(BUFFER_AGE, state.shape[1]):
        row = rows[layer.first_values[column] + state[source, column]]
        for unit in range(len(outputs)):
            outputs[unit] += row[unit]


@helper
def add_layer(matrix: np.ndarray, inputs: np.ndarray, outputs: np.ndarray) -> None:
    """Add a layer's outputs to `outputs`. `matrix` is from `with_bias`."""
    width = len(inputs)
    for row in range(0, width - 3, 4):  # four inputs a pass spare three quarters of the stores
        a = matrix[row]
        b = matrix[row + 1]
        c = matrix[row + 2]
        d = matrix[row + 3]
        w = inputs[row]
        x = inputs[row + 1]
        y = inputs[row + 2]
        z = inputs[row + 3]
        for unit in range(len(outputs)):
            outputs[unit] += (w * a[unit] + x * b[unit]) + (y * c[unit] + z * d[unit])
    for row in range(width - width % 4, width + 1):
        factor = inputs[row] if row < width else np.float32(1)
        for unit in range(len(outputs)):
            outputs[unit] += factor * matrix[row, unit]


@helper
def clear(units: np.ndarray) -> None:
    for unit in range(len(units)):
        units[unit] = 0


@helper
def weighted_pick(weights: np.ndarray, draw: float) -> int:
    """The index that a uniform `draw` falls on. It has a weight above 0, unless none does."""
    total = 0.0
    picked = 0
    for weight in weights:
        total += weight
    left = draw * total
    for index in range(len(weights)):
        picked = index if left >= 0 and weights[index] > 0 else picked
        left -= weights[index]
    return picked
