"""General finite sums, known only by the gradients of their terms."""
