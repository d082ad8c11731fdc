"""Statistics of defect populations."""
