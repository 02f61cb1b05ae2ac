"""Formulas: traced from torch functions, evaluated, and bounded on boxes."""
