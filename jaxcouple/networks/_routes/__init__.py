"""The ways to a match. Each takes a `Problem` and returns a `Found`, or None if it has none."""
