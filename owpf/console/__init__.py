"""The web console, its HTTP routes, and the pages that `owpf report` and `--plot` write."""
