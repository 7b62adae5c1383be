"""Differential item functioning (DIF): whether groups answer an item differently at equal theta.

`api` holds the public function. It has `preparation` fit the model and build one of the five
methods (`conditional`, `marginal`, `mantel_haenszel`, `logistic`, `score`), chooses the anchors
with `purify`, tests each item, and puts the tests into the tables of `result`.

These terms are used throughout:

- The anchors are the items that are taken to be free of DIF. They put the groups on one scale.
- An item is shared if all groups have the same parameters for it, and free if each has its own.
- The classes are the groups or, if the covariate is a quantity, its thirds (see `covariate`).
  Class 0 is the reference, and the others are the focal classes.
- An effect is positive if the focal group scores lower than the reference at the same theta.
"""
