"""The conditional likelihood's sums for many sets of answered items, by a Fourier sum.

Let φ_i(ω) = Σ_h P(X_i = h | θ) exp(iωh) be the characteristic function of item i at some θ. With L
evenly spaced frequencies ω, inverting the discrete Fourier transform gives

    P(score r | θ) = Σ_ω w(ω),   w(ω) = exp(−iωr) Π φ_i(ω) / L,

with the product over the items answered. All sets of items share the φ, so each set costs one
product, where the recursion of `gamma` costs a table. `quadrature.probabilities_given_total`
explains the method, and `estimation.conditional.many_booklets` calls these kernels.

A row of n complex numbers, one per frequency, is stored as 2n floats: the real parts and then the
imaginary ones.
"""

import numpy as np

from irtkit.kernels.jit import kernel, unsigned
from irtkit.support.arrays import Flags, Floats, Ints


@kernel
def fourier_weights(
    characteristic: Floats, phases: Floats, answered: Flags, scores: Ints
) -> Floats:
    """Return w(ω) for each score group, as complex rows [group, frequency].

    characteristic[i] is φ_i, and phases[r] is exp(−iωr) / L, doubled for a frequency that also
    stands for its negative. Group g has the total scores[g] on the items flagged in answered[g].
    """
    n = phases.shape[1] // 2
    weights, real, imaginary = np.empty((len(scores), 2 * n)), np.empty(n), np.empty(n)
    for g in range(len(scores)):
        for f in range(n):
            real[f], imaginary[f] = phases[scores[g], f], phases[scores[g], n + f]
        for i in range(answered.shape[1]):
            if answered[g, i]:
                for f in range(n):
                    a, b = characteristic[i, f], characteristic[i, unsigned(n + f)]
                    # Multiply by the complex number a + bi.
                    real[f], imaginary[f] = (
                        a * real[f] - b * imaginary[f],
                        a * imaginary[f] + b * real[f],
                    )
        for f in range(n):
            weights[g, f], weights[g, n + f] = real[f], imaginary[f]
    return weights


@kernel
def add_joint_counts(
    weights: Floats, answered: Flags, p: Floats, item_bounds: Ints, upper: Floats
) -> None:
    """Add the expected joint counts of the categories of each two items to a matrix.

    For the parameters a < b of two different items, upper[a, b] gains the real part of

        Σ_ω p[a, ω] p[b, ω] Σ_g weights[g, ω],

    where g runs over the score groups who answered both items. p[a] is the complex probability of
    a's category h at θ + iω, which is P(h | θ) exp(iωh) / φ(ω). weights[g] is w(ω) times the
    group's size, over P(its score | θ). Item i has the parameters item_bounds[i] to
    item_bounds[i + 1].
    """
    n_items, width, n = answered.shape[1], weights.shape[1], weights.shape[1] // 2
    # First sum the weights for each pair of items. A group lists the items that it answered or,
    # if it answered most of them, those that it skipped. The latter groups count for a pair by
    # inclusion and exclusion: all of them − skipped i − skipped j + skipped both.
    # Row i(i + 1)/2 + j of `sums` is for the listed items j < i. The groups that list skipped
    # items also list an extra item, n_items, whose rows begin at `extra`. Its pair with i gives
    # "skipped i", and its pair with itself "all of them".
    sums = np.zeros(((n_items + 1) * (n_items + 2) // 2, width))
    listed = np.empty(n_items + 1, np.int64)
    extra = n_items * (n_items + 1) // 2
    for g in range(len(weights)):
        n_answered = 0
        for i in range(n_items):
            n_answered += answered[g, i]
        lists_skipped = 2 * n_answered > n_items
        # Every item is written, and the count moves past only those that belong in the list.
        n_listed = 0
        for i in range(n_items):
            listed[n_listed] = i
            n_listed += answered[g, i] != lists_skipped
        listed[n_listed] = n_items
        for a in range(n_listed + 1 if lists_skipped else n_listed):
            for b in range(a + 1 if a == n_listed else a):
                row = unsigned(listed[a] * (listed[a] + 1) // 2 + listed[b])
                for f in range(width):
                    sums[row, f] += weights[g, f]
    both = np.empty(width)  # the weights of those who answered both i and j
    for i in range(n_items):
        for j in range(i):
            for f in range(width):
                skipped = sums[extra + i, f] + sums[extra + j, f]
                both[f] = sums[i * (i + 1) // 2 + j, f] + sums[extra + n_items, f] - skipped
            for a in range(item_bounds[j], item_bounds[j + 1]):
                for b in range(item_bounds[i], item_bounds[i + 1]):
                    total = 0.0
                    for f in range(n):
                        imag = unsigned(n + f)  # the column of the imaginary part
                        real = p[a, f] * p[b, f] - p[a, imag] * p[b, imag]
                        imaginary = p[a, f] * p[b, imag] + p[a, imag] * p[b, f]
                        total += real * both[f] - imaginary * both[imag]
                    upper[a, b] += total
