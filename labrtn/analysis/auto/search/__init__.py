"""Chooses the structure of the model: its defects, its jumps and its meter."""
