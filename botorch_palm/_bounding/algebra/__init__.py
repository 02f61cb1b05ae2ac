"""What the bounds share: geometry, moments, norms, and quadratics with their minima."""
