"""The checks of `labrtn doctor`, which tests a bench without harming it."""
