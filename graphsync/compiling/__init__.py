"""Compiling kernels before they are needed: all in advance, or during the command's first run."""
