"""Joint maximum likelihood."""
