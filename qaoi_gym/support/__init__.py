"""Errors, files, compiling and the machine's limits, which all other folders use."""
