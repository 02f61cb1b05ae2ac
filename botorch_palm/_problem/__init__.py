"""The optimisation problem as plain float64 tensors."""
