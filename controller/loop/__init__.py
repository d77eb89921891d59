"""The control loop: messages in, one cycle a step, setpoints out."""
