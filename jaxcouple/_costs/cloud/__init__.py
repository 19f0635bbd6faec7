"""The cost between two clouds of points, which is made in blocks and never stored."""
