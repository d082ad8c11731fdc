"""The default method: one model of traps, one-off steps and bench noise, for RTN and recovery."""
