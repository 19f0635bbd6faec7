"""What is matched: two graphs, their objective, and the plans that a matcher may visit."""
