"""The inner loops of irtkit, compiled by Numba. They take arrays and return or fill arrays.

The kernels know nothing of models or fits. Many are written as explicit loops where NumPy would be
shorter, to keep both compilation and the compiled code fast. `jit` has the decorators, and the
casts `unsigned` and `plain_int`, which change no value.

Conventions shared by all kernels:

- "[item, category, point]" lists an array's axes. A point is a value of theta on a grid.
- Responses are categories 0, 1, 2, ..., and -1 means missing.
- `people` is a frequency: the number of people that a row or a cell stands for.
- A "data set" axis holds several data sets of one design, such as bootstrap replicates.
- A `bounds` array cuts a sequence into parts. Part k runs from bounds[k] up to, but not including,
  bounds[k + 1].

The Rasch kernels also share these arguments and terms:

    eta          eta[i, h] is the log weight of category h of item i, in P(h) ∝ exp(h θ + η_ih).
                 It is -inf where there is no such category.
    max_score    max_score[i] is the highest category of item i.
    items        The positions of the items that were answered.
    booklet      A set of answered items, given as a row of flags.
    score group  The people with the same booklet and the same total score.
"""
