"""Joins a plan, a bench, the store and the analysis into a campaign that is safe to stop."""
