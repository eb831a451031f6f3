"""The forms that a log file can have, each read into a `Table`."""
