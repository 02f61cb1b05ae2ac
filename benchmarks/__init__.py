"""Benchmarks. Run them from the repository's root; docs/benchmarks.md has the commands."""
