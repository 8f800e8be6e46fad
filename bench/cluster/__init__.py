"""Experiments on real MPI ranks. docs/cluster.md has their results."""
