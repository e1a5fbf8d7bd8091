"""How a declared kernel becomes machine code. These modules extend Numba's own classes.

`signatures` reads the argument types from a kernel's annotations, and `dispatch` matches a call
against them. `cache` loads the machine code if it was stored, and `pipeline` compiles it otherwise.
`processor` tells which instructions that code may use.
"""
