"""Speed and memory, measured beside peers. `python -m benchmarks` writes the tables in the docs."""
