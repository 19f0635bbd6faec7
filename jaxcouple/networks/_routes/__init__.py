"""The ways to a match. Each finds one, hints at one, or improves one."""
