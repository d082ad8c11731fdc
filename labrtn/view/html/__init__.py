"""Builds HTML from Jinja templates: the report of `labrtn report`, and the display of results in a notebook.

`markup` renders the templates, which the live page uses too.
"""
