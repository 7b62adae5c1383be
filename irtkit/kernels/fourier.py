"""The conditional likelihood's sums for many sets of answered items, by a Fourier sum.

With φ_i the characteristic function of item i at some θ, and L frequencies ω,

    P(score r | θ) = Σ_ω w(ω),   w(ω) = exp(−iωr) Π φ_i(ω) / L,

over the items answered. All sets share the φ, so each costs a product where the recursion of
`gamma` costs a table. Complex rows are stored as their real parts and then their imaginary ones.
"""

import numpy as np

from irtkit.kernels.jit import kernel, unsigned
from irtkit.support.arrays import Flags, Floats, Ints


@kernel
def fourier_weights(
    characteristic: Floats, phases: Floats, answered: Flags, scores: Ints
) -> Floats:
    """w by [score group, frequency], from φ by item and exp(−iωr) / L by score."""
    n = phases.shape[1] // 2
    weights, real, imaginary = np.empty((len(scores), 2 * n)), np.empty(n), np.empty(n)
    for g in range(len(scores)):
        for f in range(n):
            real[f], imaginary[f] = phases[scores[g], f], phases[scores[g], n + f]
        for i in range(answered.shape[1]):
            if answered[g, i]:
                for f in range(n):
                    a, b = characteristic[i, f], characteristic[i, unsigned(n + f)]
                    real[f], imaginary[f] = (
                        a * real[f] - b * imaginary[f],
                        a * imaginary[f] + b * real[f],
                    )
        for f in range(n):
            weights[g, f], weights[g, n + f] = real[f], imaginary[f]
    return weights


@kernel
def add_joint_counts(
    weights: Floats, answered: Flags, given: Floats, first: Ints, upper: Floats
) -> None:
    """Add the real part of Σ_ω given[a] given[b] Σ weights to upper[a, b], over the groups who
    answered the two different items of a < b. Item i has the rows first[i] to first[i + 1]."""
    n_items, width, n = answered.shape[1], weights.shape[1], weights.shape[1] // 2
    # Who answered most items is counted for everything, less what they left out. Row i(i + 1)/2 + j
    # is for items j ≤ i, and one more item stands for everything.
    sums = np.zeros(((n_items + 1) * (n_items + 2) // 2, width))
    listed, everything = np.empty(n_items + 1, np.int64), n_items * (n_items + 1) // 2
    for g in range(len(weights)):
        size = 0
        for i in range(n_items):
            size += answered[g, i]
        mostly, size = 2 * size > n_items, 0
        for i in range(n_items):
            listed[size] = i
            size += answered[g, i] != mostly
        listed[size] = n_items
        for a in range(size + mostly):
            for b in range(a + (a == size)):
                row = unsigned(listed[a] * (listed[a] + 1) // 2 + listed[b])
                for f in range(width):
                    sums[row, f] += weights[g, f]
    both = np.empty(width)
    for i in range(n_items):
        for j in range(i):
            for f in range(width):
                lacking = sums[everything + i, f] + sums[everything + j, f]
                both[f] = sums[i * (i + 1) // 2 + j, f] + sums[everything + n_items, f] - lacking
            for a in range(first[j], first[j + 1]):
                for b in range(first[i], first[i + 1]):
                    total = 0.0
                    for f in range(n):
                        h = unsigned(n + f)
                        real = given[a, f] * given[b, f] - given[a, h] * given[b, h]
                        imaginary = given[a, f] * given[b, h] + given[a, h] * given[b, f]
                        total += real * both[f] - imaginary * both[h]
                    upper[a, b] += total
