"""What the bounds share: geometry, moments, norms, and polynomials with their minima."""
