"""Plans an experiment, runs it on a bench, and leaves the bench safe however the run ends.

The engine names no instrument and no step of a recipe. Each of these packages imports only those after it:
`running` and `doctor`, `safety`, `connection` and `processes`, `planning`, `execution`, `scheduling`.
"""
