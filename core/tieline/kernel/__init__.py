"""Compiles the work of each frame to machine code with numba, which is imported only when that is needed.

Kernel code is ordinary annotated Python, in the subset that numba accepts, and stands with its subject:

- A subclass of `Compiled` keeps its annotated attributes where Python and the kernel both reach them.
  The kernel may call its methods and properties, and any function marked `@compiled`.
- Python runs such code as it is written, unless it is marked `@entry`: that call enters the kernel.
- The kernel checks no index, and may set numbers and the entries of arrays, but not replace an array.
"""

from tieline.kernel.declarations import (
    Block,
    Compiled,
    Counts,
    Marks,
    Matrices,
    Matrix,
    Rows,
    Vector,
    compiled,
    entry,
    load,
)

__all__ = [
    "Block",
    "Compiled",
    "Counts",
    "Marks",
    "Matrices",
    "Matrix",
    "Rows",
    "Vector",
    "compiled",
    "entry",
    "load",
]
