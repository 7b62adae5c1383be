"""The parametric bootstrap that all tests of fit share: simulate, refit, and test again.

A *replicate* is one data set simulated under the fitted model. The replicates' statistics estimate
a test's null distribution, in place of the textbook one.

    plan.py              runs a bootstrap; start reading here
    statistics.py        what a test hands over
    replicate.py         from a seed to a replicate's statistics
    draws.py             simulating the responses
    imported.py          how to refit a model that came without an estimator
    stack.py             dozens of small replicates at a time
    control_variates.py  an adjustment for statistics that use estimated scores
    null.py              p-values and critical ranges
    tail_scale.py        a common scale for family-wise p-values

docs/methods.md describes the method, under The bootstrap.
"""
