"""Shows runs and results as pictures and pages.

`charts` describes each figure as data, and draws it with matplotlib. `html` builds the report and the display
in a notebook. `live` serves the page of `labrtn watch`. Each of the three imports only those named before it.
"""
