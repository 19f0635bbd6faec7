"""Solvers that run another solver."""
