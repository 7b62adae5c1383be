"""`locate_misfit`: find the strongest cause of misfit, allow for it, and look again."""
