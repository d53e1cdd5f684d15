"""How the search's kernels are compiled.

They allocate nothing and fill arrays that the caller brings: returning a new array from Numba costs more
than most of these loops, and allocation doubles the time to compile.
"""

from mlcc_ray._jit import kernel

loop = kernel(_nrt=False)
"""Compiles a kernel that Python calls."""

inner = kernel(_nrt=False, no_cpython_wrapper=True, forceinline=True)
"""Compiles a helper that only other kernels call."""
