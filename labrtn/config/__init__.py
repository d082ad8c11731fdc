"""Reads and checks the YAML files that users write, and defines the schemas of bench files and chips.

The schema of a recipe is in `labrtn.sequences`, beside its steps.
"""
