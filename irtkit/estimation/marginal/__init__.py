"""The engine of marginal ML.

specification  the user's arguments as constraints on a structure of items, factors and groups
mapping        free parameters x to φ, the items' parameters for a standard normal population
integral       the integral over that population: grid and adaptive for one factor, several_factors,
               bifactor and by_group for the rest
objective      the two together, with priors
optimizers     ways to climb it, which `climb` runs under the `stopping` rules
"""
