"""Graph matching: one outer loop, and a file per method."""
