"""A schedule as C99 for a microcontroller.

`export` chooses what to write. The index policy becomes one decision tree for each distinct source: `examples` says
what each mistake would cost, `trees` grows and prunes, `rounding` puts the result in whole numbers, and `shrinking`
picks the size. `figures` measures a schedule as a device would run it. `index_code` and `timer_code` fill in the
templates, with what `c_source` shares.
"""
