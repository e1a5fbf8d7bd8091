"""The annotations with which a kernel declares the types of its arguments.

`f64_2d` is a C-contiguous float64 array of two dimensions, and so on. To a type checker they are
all plain arrays. Scalars are annotated `int`, `float`, `bool`, or with a NumPy type such as
`np.float32`. A tuple is `tuple[u32_1d, int]`, or a `NamedTuple` whose fields are annotated in
the same way. docs/internals/kernels.md has examples.
"""

from typing import Annotated

from graphsync.runtime.arrays import Array

f64_1d = Annotated[Array, "float64", 1]
f64_2d = Annotated[Array, "float64", 2]
f64_3d = Annotated[Array, "float64", 3]
f64_4d = Annotated[Array, "float64", 4]
f32_1d = Annotated[Array, "float32", 1]
f32_2d = Annotated[Array, "float32", 2]
f32_3d = Annotated[Array, "float32", 3]

i64_1d = Annotated[Array, "int64", 1]
i64_2d = Annotated[Array, "int64", 2]
i64_3d = Annotated[Array, "int64", 3]
i32_1d = Annotated[Array, "int32", 1]
i32_2d = Annotated[Array, "int32", 2]
i16_1d = Annotated[Array, "int16", 1]
i16_2d = Annotated[Array, "int16", 2]
i8_1d = Annotated[Array, "int8", 1]
i8_2d = Annotated[Array, "int8", 2]

u64_1d = Annotated[Array, "uint64", 1]
u64_2d = Annotated[Array, "uint64", 2]
u32_1d = Annotated[Array, "uint32", 1]
u32_2d = Annotated[Array, "uint32", 2]
u16_1d = Annotated[Array, "uint16", 1]
u16_2d = Annotated[Array, "uint16", 2]
u8_1d = Annotated[Array, "uint8", 1]
u8_2d = Annotated[Array, "uint8", 2]

bool_1d = Annotated[Array, "bool", 1]
bool_2d = Annotated[Array, "bool", 2]

# Inside a function marked `@variants`: an array whose type is named by that function's argument
# `dtype`.
dtype_1d = Annotated[Array, "dtype", 1]
dtype_2d = Annotated[Array, "dtype", 2]
dtype_3d = Annotated[Array, "dtype", 3]
