"""Signal names, topics, message schemas and the buses that carry them."""
