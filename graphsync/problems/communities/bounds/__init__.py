"""Upper bounds on modularity: the relaxation, flows, and branch and cut."""
