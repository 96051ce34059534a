"""What the methods share about routing: the task, its capacities, its rounds and warm starts."""
