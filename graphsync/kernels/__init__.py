"""The toolkit with which kernels (compiled inner loops) are written.

`jit`, `types` and `shapes` declare kernels, and the folder `compiler` compiles and stores them. The
other modules are operations for use inside them. See docs/internals/kernels.md.
"""
