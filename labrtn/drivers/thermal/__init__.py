"""Drivers for temperature controllers."""
