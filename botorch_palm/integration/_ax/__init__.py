"""The parts of the Ax adapter. `study.translate` puts them together."""
