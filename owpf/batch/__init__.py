"""Runs many soaks, each in a process of its own, here or on a cluster."""
