"""The compiled kernels. They trust their callers for shapes and indices, and run without the GIL."""

cimport cython

include "_kernels/simd.pxi"
include "_kernels/random.pxi"
include "_kernels/matrix.pxi"
include "_kernels/statistics.pxi"
include "_kernels/hashing.pxi"
include "_kernels/losses.pxi"
include "_kernels/table.pxi"
include "_kernels/workers.pxi"
include "_kernels/terms.pxi"
include "_kernels/metrics.pxi"
include "_kernels/lasso.pxi"
include "_kernels/servers.pxi"
include "_kernels/lazy.pxi"
include "_kernels/team.pxi"
include "_kernels/simulator.pxi"
