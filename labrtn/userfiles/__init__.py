"""Reading what people write: text, units and YAML."""
