"""The server's side of a fit: update rules, the choice of steps and blocks, checks and stopping."""
