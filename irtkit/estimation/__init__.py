"""The estimators, and the Fit that they all return."""
