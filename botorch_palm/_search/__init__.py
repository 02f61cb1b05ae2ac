"""The spatial branch-and-bound."""
