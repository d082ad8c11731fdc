"""Arrays in, results out: levels, traps, recovery steps and threshold voltages."""
