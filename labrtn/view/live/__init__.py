"""The live page of `labrtn watch`, and its server."""
