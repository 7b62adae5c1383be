"""Conditional maximum likelihood for Rasch models, in which the total score replaces theta.

`fit_cml` is the public function, and `likelihood` what it maximises. `poisson` is a second engine,
and `many_booklets` a quicker way to the likelihood for scattered missing responses. `loglinear`
and `fit_loglinear` extend the model to dependent and split items. `estimator`, `stacked` and
`maximum` refit replicates and parts of the sample.
"""
