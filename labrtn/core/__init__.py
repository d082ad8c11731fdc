"""Small data types and helpers that every other package may import.

Nothing here uses an instrument or a run.
"""
