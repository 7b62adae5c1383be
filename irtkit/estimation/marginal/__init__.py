"""The engine of marginal ML.

specification  the user's arguments as items and constraints
mapping        free parameters x to φ, the items' parameters for a standard normal population
grid, adaptive the integral over that population
objective      the two together, with priors
optimizers     ways to climb it, which `climb` runs under the `stopping` rules
"""
