"""How costs are stored. Nothing outside this package looks at single entries of a cost."""
