"""All that MPI needs beyond the communicator. Each rank owns a range of the nodes."""
