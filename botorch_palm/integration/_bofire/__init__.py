"""The parts of the BoFire adapter."""
