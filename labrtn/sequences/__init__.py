"""The steps that a recipe can hold, one module for each, and the recipe itself in `recipe/`.

A step is a pydantic model whose fields are its keys in the recipe. Its method `plan` checks it against the
bench and yields stages, which are the timed pieces of work that `labrtn.engine` runs.
"""
