"""The search for a timer's cycle.

`polls` says which polls a cycle is timed to. `cycles` scores a cycle of one length, `spreading` makes a good first one,
and `search` picks the length and improves on that. A source's *part* is what it does in each slot of a cycle.
"""
