"""From stored traces to stored results."""
