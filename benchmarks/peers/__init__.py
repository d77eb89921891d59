"""Other solvers, given the same problems. They need the `bench` extra."""
