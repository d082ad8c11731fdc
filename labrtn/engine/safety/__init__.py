"""Protects the devices from a second process, from a stop request, and from a crash of the runner."""
