"""Regularised linear models and finite sums, fitted by asynchronous distributed SAGA."""
