"""Distributions of amplitudes, time constants, defect counts and total shifts."""
