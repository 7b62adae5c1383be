"""Maximising the marginal likelihood over the free parameters.

`maximise` is the entry point: it chooses a quadrature and builds the `objective`. An `iteration`
runs one of the `optimizers` on it under the `stopping` rules. Afterwards `orientation` settles the
direction of each factor.

Throughout, x is the vector of free parameters, and φ (phi) holds the item parameters that x implies
for a standard normal population, one group after another. The gain at a point is g' H⁻¹ g, for the
gradient g and the information H. It is twice the rise that remains if the objective is quadratic,
and also the squared distance from the maximum in standard errors.
"""
