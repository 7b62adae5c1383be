"""From the user's arguments to free parameters, their priors and their start values."""
