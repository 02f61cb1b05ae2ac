"""Checks a translation and its answer against the user's own objects."""
