"""Path generation with second-order flow shifts: the fast engine for convex routing."""
