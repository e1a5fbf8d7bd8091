"""The resources of a solve: options, clock and Ctrl-C, progress, memory, threads and MPI ranks."""
