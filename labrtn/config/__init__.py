"""Reads and checks the YAML files that users write."""
