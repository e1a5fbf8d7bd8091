"""The search for a good cut: rounding, local search and annealing."""
