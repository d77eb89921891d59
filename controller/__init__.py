"""Everything between a reading and a setpoint."""
