"""Readers for users' files, a module for each format."""
