"""Costs and operators that are stored: as a matrix, or as a list of entries."""
