"""Estimates of people's theta: for each row of data, for each sum score, and their reliability."""
