"""The user's graph as checked arrays, with its node labels."""
