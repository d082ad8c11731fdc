"""One joint fit of an accelerated stress test, and the shift and lifetime that it predicts in use."""
