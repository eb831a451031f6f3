"""Errors, files, compiling and the machine: what the other folders stand on."""
