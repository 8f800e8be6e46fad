"""Newton's method with the exact Hessian, for small, wide and ill-conditioned problems and for paths.

It needs all rows in one process. In return a step costs tens of microseconds beside its arithmetic, and the
problem can be reduced first: to a working set of its columns, or to a basis of its rows.
"""
