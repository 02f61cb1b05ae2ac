"""Reads and validates the caller's arguments."""
