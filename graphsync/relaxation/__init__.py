"""From a `Problem` into the staircase, and from its outcome back to a `Solution`."""
