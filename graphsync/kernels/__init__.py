"""The toolkit with which kernels (compiled inner loops) are written.

`jit`, `types` and `shapes` declare kernels; `dispatch`, `signatures`, `pipeline` and `cache`
compile and store them; the other modules are operations for use inside them. See
docs/internals/kernels.md.
"""
