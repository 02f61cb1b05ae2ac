"""The problem as the search sees it: float64 tensors on the free columns, after warping."""
