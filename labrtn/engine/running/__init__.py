"""Runs a plan from start to end. A session is one process's turn at a run, from start or resume to stop."""
