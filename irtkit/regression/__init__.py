"""Analyses that use a finished scale: latent regression, plausible values and individual change.

`latent_regression.py` is the entry point of the regression. It builds the design matrix
(`design.py`), maximises the marginal likelihood (`likelihood.py`, `maximise.py`), computes any
design-based errors (`sampling.py`) and makes the tables (`result.py`). docs/regression.md describes
the method.
"""
