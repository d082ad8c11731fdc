"""The population of defects behind the recovery traces of many small devices under one stress condition."""
