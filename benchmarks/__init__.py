"""Measurements of speed, memory and cost. docs/benchmarks.md holds the results."""
