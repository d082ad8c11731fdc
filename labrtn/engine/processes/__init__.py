"""The child processes that work beside the runner, so that their faults cannot disturb it."""
