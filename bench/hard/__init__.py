"""Small problems that are hard to solve, made from seeds, and fits held against an independent oracle."""
