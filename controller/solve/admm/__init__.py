"""The paper's Algorithm 3: a water and a power operator agree on what the pumps draw."""
