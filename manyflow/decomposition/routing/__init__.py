"""What the families share about paths: rounds of generation, capacities and warm starts."""
