"""What any agent is reduced to, whether it is scored on states or played in its env."""

from abc import ABC, abstractmethod

from qaoi_gym.intake.policy_outputs import PolicyOutput
from qaoi_gym.intake.scoring_env import Seen


class Player(ABC):
    """`stationary` means that `answer` tells the action probabilities, and depends on what is seen alone.

    `remembers` means that each call carries on from the last one, lane by lane. `alone` means that it may do so in
    secret, so that it can follow only one lane.
    """

    stationary = False
    remembers = False
    alone = False
    wants_masks = False

    @abstractmethod
    def answer(self, seen: Seen, deterministic: bool) -> PolicyOutput: ...

    def start(self) -> None:  # noqa: B027
        """Forget the past: new runs begin."""
