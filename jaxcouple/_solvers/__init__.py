"""The methods, and the Newton step, linear solve, continuation and derivative they share."""
