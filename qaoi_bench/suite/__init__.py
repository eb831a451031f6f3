"""The benchmark: a frozen list of tasks, one call for any algorithm, and statistics over tasks and seeds."""
