"""Tools that belong to no one estimator: optimisers, and checks of arguments and data."""
