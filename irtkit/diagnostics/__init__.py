"""Tests of fit, a file for each."""
