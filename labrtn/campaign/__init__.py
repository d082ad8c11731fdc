"""Joins a plan, a real or simulated bench, the store and the analysis into a campaign that is safe to stop."""
