"""The virtual transistors and their defects. Nothing here knows an instrument."""
