"""What to tell a user whose model has constraints, or is in a format that we do not read."""

THROUGH_DIMOD = (
    "Load the LP file with dimod.lp.load, turn its constraints into penalties with "
    "dimod.cqm_to_bqm, and pass the result to solve_qubo or graphsync.dimod.Sampler."
)
THROUGH_LP = f"Convert it to an LP file with a solver such as SCIP. {THROUGH_DIMOD}"
NO_CONSTRAINTS = f"graphsync solves only models without constraints. {THROUGH_LP}"

# Formats for general optimization models, which are recognised only to be refused.
UNREAD_FORMATS = {
    "lp": f"is an LP file, which graphsync does not read. {THROUGH_DIMOD}",
    "mps": f"is an MPS file, which graphsync does not read. {THROUGH_LP}",
}
