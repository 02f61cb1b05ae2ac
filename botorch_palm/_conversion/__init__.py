"""From BoTorch models to means. Nothing else knows GPyTorch's internals."""
