"""The exact and the relaxed LP. `exact` and `relaxed` are the ways in, and `plain_lp` the cross-check."""
