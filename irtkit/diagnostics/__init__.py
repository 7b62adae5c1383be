"""Tests of fit and descriptive statistics, with a file for each.

`shared/` has what several of them use. The tests for differential item functioning and the search
for the causes of misfit have their own folders, `dif/` and `locate/`.

The public function of a test usually takes three steps:

1. It turns its arguments into a `Source`, which is a model with the responses to test it on.
2. It computes the statistics and their asymptotic p-values.
3. It gives `with_bootstrap` the result, which holds a `Statistics`: the function that computes the
   same statistics for a simulated data set, called a replicate.

Many tests also have a function `_of_stack`, which does that for dozens of small replicates at once.
They come as a `Stack`, whose arrays have a first axis for the data sets.

The file of a test ends with its `DIAGNOSTIC`, which tells the report and the command when the test
applies, how to run it and how to word its finding. `registry.py` lists those entries.
"""
