"""From soft plans to one matching: restarts, rounding and local search."""
