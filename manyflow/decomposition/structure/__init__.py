"""What a Pyomo model is made of, read from its compiled rows, and which shortcuts it admits."""
