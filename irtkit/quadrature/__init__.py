"""Numerical integration over the population of theta.

A quadrature rule replaces the integral by a weighted sum over points. For marginal ML, `rule`
defines what a rule provides, and there is one for each kind of model:

    grid             One factor, on evenly spaced points. This is the default.
    gauss_hermite    One factor, on Gauss-Hermite points.
    adaptive         One factor, on points placed at each response pattern's posterior.
    shaped_grid      One factor, with a population that is not normal.
    regressed_grid   One factor, with a latent regression.
    several_factors  Several factors, on a product rule.
    two_tier         Bifactor and two-tier models.
    by_group         One of these rules for each group of people.

The tests of fit get their expected frequencies from `population_grid`, or for Rasch items from
`probabilities_given_total`. The other modules serve the rules, or the bootstrap (`stacked`).

Terms used throughout:

- ξ (`xi`) is theta standardised, so that a normal population is standard normal.
- φ (`phi`) is the vector of all item parameters on the scale of ξ, ordered as in `models.layout`.
- A pattern is a distinct row of responses. Its `weight` is the sum of its people's sampling
  weights, and its `squared_weight` is the sum of their squares. "Σ weight²" refers to the latter.
- A score s is a derivative of a log probability by φ, at a given point. E(s) and Cov(s) are taken
  over a pattern's posterior, and g = E(s) is the gradient of the pattern's log-likelihood.
- The `meat` is Σ weight² g g', the middle factor of the sandwich covariance.
"""
