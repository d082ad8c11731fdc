"""The recipe file: its schema, its choice of devices, and how it becomes a plan."""
