"""The simulated plant, and the runs that put the controller in charge of it."""
