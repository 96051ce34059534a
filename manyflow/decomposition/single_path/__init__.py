"""Branch and price for pairs that each take one path."""
