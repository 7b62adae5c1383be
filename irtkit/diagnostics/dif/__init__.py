"""Differential item functioning, a file for each method."""
