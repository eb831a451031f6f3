"""The model as numba kernels, and the tables that they read. `model/slot.py` says the same in plain Python."""
