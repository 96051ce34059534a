"""Link costs: the delay functions, and the separable objective that they make on a network."""
