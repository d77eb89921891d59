"""What the console and the reports show, worked out from the history. No cycle runs or waits for any of it."""
