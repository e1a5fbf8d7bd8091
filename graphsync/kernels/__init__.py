"""The toolkit that kernels are written with: compiling, caching and vector registers."""
