"""Chooses a real or a simulated bench, connects to it, and logs the messages to its instruments."""
