"""Turning the arguments of `fit_mml` into free parameters, their priors and their start values.

The optimizers see only a vector x of free parameters. This package decides what x holds:

    structure        the items, factors and groups
    request          the user's item models, fixed values and ties
    identification   what the groups share, and which means and SDs are fixed to set the scale
    constraints      collects all that is fixed or tied, and numbers what remains as x
    mapping          maps x to the items' parameters, with derivatives
    normal, shapes   the parameters of a population: its moments, and its departure from the normal
    priors, start    priors on x, and start values for it
    specify          runs these steps in order, and returns a `Specification`
    existence        refuses a model that can be seen to have no estimates

Three vectors appear throughout; `mapping` defines them fully. x holds the free parameters. ψ holds
all the parameters, whether free, tied or fixed. φ holds the items' slopes and intercepts after
rescaling theta to a standard population, and is all that the likelihood's integrals need.
"""
