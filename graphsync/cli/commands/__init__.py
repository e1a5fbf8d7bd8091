"""One module for each command.

Each module has:

- `add_arguments(parser)`, which adds the command's options;
- `run(args)`, which does the work and returns a `Report`;
- `OUTPUTS`, the extensions that `-o` accepts;
- `check_distributed(args)`, only if it can run under MPI. This refuses the options that cannot. In
  `run`, `args.comm` is then the communicator.
"""

SUMMARIES = {
    "demo": "solve a built-in problem, to try graphsync without a file",
    "maxcut": "split a graph in two so that the edges across weigh the most",
    "qubo": "minimise a QUBO or an Ising model, with a proven bound",
    "communities": "divide a graph into groups of high modularity",
    "poses": "optimize a pose graph, and prove the optimum global where it can",
    "solve": "solve a semidefinite program whose constraints fix diagonal blocks",
    "verify": "judge an answer from anywhere, without improving it",
    "check": "check a saved proof against its input, with none of the solver's code",
    "compile": "compile the kernels now, so that no later run has to",
}
