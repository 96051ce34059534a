"""The relaxations of a design as oracles, and the ascent methods that need only an oracle."""
