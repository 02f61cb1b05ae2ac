"""The parts of the BayBE adapter."""
