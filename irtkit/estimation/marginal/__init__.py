"""Marginal maximum likelihood (Bock and Aitkin 1981).

`fit_mml.py` holds the public function. A fit has three stages: `specification/` turns the arguments
into free parameters, `optimization/` maximises their likelihood, and `result.py` packages the
maximum as a fit. `refitting.py` is the route through these stages that every fit and refit takes.

Throughout, x is the vector of free parameters, and φ holds each group's item parameters, rescaled
for a standard normal population (see `specification/mapping.py`).
"""
