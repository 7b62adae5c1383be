"""Integrals over the population, by a rule for each kind of model."""
