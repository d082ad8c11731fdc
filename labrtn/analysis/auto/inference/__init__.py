"""Fits and scores a model whose structure is given."""
