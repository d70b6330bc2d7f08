"""Code that numba compiles. `toolchain` holds the tools, and `em` and `gibbs` the statistics."""
