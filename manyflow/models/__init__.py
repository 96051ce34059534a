"""Link costs, problems and their Pyomo formulations. No algorithms."""
