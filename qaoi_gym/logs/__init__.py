"""From log files to a scenario: `traces` reads the files, and `fitting` estimates a scenario from their events."""
