"""Making and comparing result sets. A result set holds the results of one analysis of a whole run."""
