"""The Fit and what it is made of, and the pairing of a model with responses."""
