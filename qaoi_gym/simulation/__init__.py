"""Playing a policy, on the model, on logs or in a user's env."""

from qaoi_gym.simulation.estimates import Averages, replay, simulate

__all__ = ["Averages", "replay", "simulate"]
