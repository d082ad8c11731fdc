"""The HTML report, and the display of results in a notebook."""
