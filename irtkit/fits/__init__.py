"""The result of an estimator: the `Fit`, its tables and covariances, and the `Source`.

A `Source` pairs a model with responses to its items. Scoring and the tests of fit start from one.
"""
