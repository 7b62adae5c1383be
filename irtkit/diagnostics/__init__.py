"""Tests of fit, a file for each, and the registry that lists them."""
