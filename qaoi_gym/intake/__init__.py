"""Prepare a user's agent and env for scoring, so that the agent gets the inputs that it was made for.

Start at `entry.take_in`. These words are used throughout:

- A *player* is the agent, reduced to one method that maps inputs to actions (`players`). For a bare function,
  `function_forms` finds out what it takes, and `policy_outputs` reads what it returns.
- A *view* is the env's wrappers, reduced to a function from states to the agent's inputs (`views`). Only wrappers with
  no memory have one (`known_wrappers`). A player and a view together are a policy.
- With no view, the player is `played_in_env`, step by step. A *lane* is one copy of the env there.

Either way `scoring_env` sets the env up for scoring, and leaves the user's own as it was.
"""
