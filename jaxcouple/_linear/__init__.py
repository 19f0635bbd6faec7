"""The one linear system, and the ways to solve it."""
