"""What drives a problem in time: signals, inputs and the timeline."""
