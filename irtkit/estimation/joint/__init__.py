"""Joint maximum likelihood, which estimates Rasch items and each person's theta together."""
