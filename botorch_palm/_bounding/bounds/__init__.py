"""The bounds, one a file."""
