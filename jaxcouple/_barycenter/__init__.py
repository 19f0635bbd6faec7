"""Barycentres of histograms: one transport problem for each, tied by their column sums."""
