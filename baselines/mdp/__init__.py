"""The transition model, and what is computed on it: `pricing` finds best actions, and `occupancy` evaluates a policy.

No matrix over joint states is ever built. A state is split into its ages and the rest, and a slot into what the action
does and what time does. Each part is a small product over the sources.

| Word | Meaning |
|---|---|
| age pair | One source's (buffer_age, monitor_age). A tracked source has only one, as its process holds its age. |
| reduction | The states that a model keeps, with a map from the true states to them. |
| joint age | An age pair for each source. |
| phase | The rest of a state: for each source its process, its query flag or query state, its link and its battery. |
| pattern | The part of a phase that no policy can change, and whose law in every slot is known. |
| outcome | Which of the slot's sends, and packets in flight, were delivered. |
| jump | What the action and its outcome do to the ages: a sample zeroes one, and a delivery lowers one. |
| landing | What they make of a phase: for each chain, the row by which it will move. |
| drift | What time then does, whatever the action was: ages grow, packets arrive, and each chain moves by its row. |
| stage | One or two chains' moves, as one small matrix. The stages in turn lead from landings to the next phases. |
| pass | One Gauss-Seidel iteration over the joint ages, in an order that leads from one delivery to the next. |
| carry | The few entries that run against that order, which one pass hands to the next. It is the warm start. |

An example: one at-will source with `max_age` 2, random queries, and a battery of capacity 1.

- It has 6 joint ages. In order, they are the pairs (0, 2), (2, 2), (1, 2), (0, 1), (1, 1) and (0, 0), the start.
- It has 4 phases, (query, charge), and so 24 states. Its 2 patterns are the query flags, since sends move the charge.
- Take the ages (2, 2) in phase (1, 1), and sample. A loss jumps to (0, 2), and a delivery to (0, 0). Either way the
  landing is (the row of a query, the row of an empty battery).
- From (0, 0) the drift leads to (1, 1), and draws the next flag and the harvest from those two rows.
- Idling leads to earlier joint ages, so a pass that starts at the oldest has their new values at hand. It lacks only
  those of (2, 2), which idling never leaves, and of the ages that a jump reaches further on. Those are the carry.
"""
