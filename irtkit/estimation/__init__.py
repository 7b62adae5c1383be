"""Estimating item parameters by conditional, joint and marginal maximum likelihood.

Each method has a folder, which holds its public function: `fit_cml`, `fit_jml` or `fit_mml`.
`rasch` has what the first two share, and `shared` the general tools.
"""
