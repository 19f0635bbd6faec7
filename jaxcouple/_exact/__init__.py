"""Unregularised transport, with a certificate of how near the plan is to the optimum."""
