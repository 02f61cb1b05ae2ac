"""Runs a search: from the caller's units to its own, and back."""
