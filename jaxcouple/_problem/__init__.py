"""A problem: a cost, a regulariser, two marginals and a strength."""
