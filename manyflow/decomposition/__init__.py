"""The methods, the compiled oracles that they share, and the record of a run."""
