"""The live page of `labrtn watch`.

`server` answers the browser over HTTP, and gets each answer from `state`. `background` does the slow work.
`frames` and `bokeh_backend` prepare the plots, and the JavaScript in `static` draws them. `reviewing` makes
the corrections that the page asks for.
"""
