"""Recipes, the scheduler, plans and the runner."""
