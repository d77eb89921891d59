"""The real controller and the plant under faults, in simulated time. docs/soak.md is the manual."""
