"""The parts from which a step is run: they stress and measure devices, and write the journal."""
