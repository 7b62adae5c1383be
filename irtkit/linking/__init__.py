"""Uses of calibrated scales: linking two of them, equating their sum scores, and shortening one.

The public functions are in `link`, `crosswalk` and `short_form`.
"""
