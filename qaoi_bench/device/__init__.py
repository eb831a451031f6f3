"""The index policy and its guard as C for a device."""
