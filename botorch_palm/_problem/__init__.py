"""The problem as the user states it: in their columns and units."""
