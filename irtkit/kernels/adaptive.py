"""Quadrature in several dimensions, with each pattern's own points.

Pattern p has the points ξ = centre[p] + root[p] @ nodes. An item depends on ξ only through its
position origin + direction[item] @ ξ on a table of cells, in which cubics[item, category, cell]
gives log P as a cubic in the position's fractional part.

The roots are triangular, so an item whose last factor is f, its `level`, depends on the first f + 1
coordinates alone. The nodes are therefore a tree: levels[f] to levels[f + 1] are the distinct
values of those coordinates, each with its `parent`, and the last level is the rule itself.
"""

import math

import numpy as np

from irtkit.kernels.jit import inner, kernel, unsigned
from irtkit.kernels.lanes import add_each
from irtkit.support.arrays import Categories, Floats, Ints

Rule = tuple[Floats, Floats, Ints, Ints]  # nodes, the leaves' log weights, levels, parent
Items = tuple[Floats, Floats, Ints]  # direction, cubics, level


@inner
def _place(centre: Floats, root: Floats, nodes: Floats, xi: Floats) -> None:
    for f in range(len(centre)):
        for q in range(nodes.shape[1]):
            xi[f, q] = centre[f]
        for g in range(len(centre)):
            if root[f, g] != 0:
                factor = root[f, g]
                for q in range(nodes.shape[1]):
                    xi[f, q] += factor * nodes[g, q]


@inner
def _posterior(
    responses: Categories,
    people: float,
    xi: Floats,
    rule: Rule,
    items: Items,
    position: Floats,
    mass: Floats,
) -> float:
    """Fill one pattern's positions and its people at the leaves; return the log of its sum."""
    (_, log_weights, levels, parent), (direction, cubics, level) = rule, items
    origin, last = cubics.shape[2] / 2, cubics.shape[2] - 1e-9
    for f in range(len(xi)):
        for t in range(unsigned(levels[f]), unsigned(levels[f + 1])):
            mass[t] = -0.5 * xi[f, t] * xi[f, t]
    for i in range(len(responses)):
        if responses[i] < 0:
            continue
        first, stop = unsigned(levels[level[i]]), unsigned(levels[level[i] + 1])
        k = unsigned(responses[i])
        for t in range(first, stop):
            position[i, t] = origin
        for f in range(level[i] + 1):
            if direction[i, f] != 0:
                factor = direction[i, f]
                for t in range(first, stop):
                    position[i, t] += factor * xi[f, t]
        for t in range(first, stop):
            inside = position[i, t] if position[i, t] < last else last
            position[i, t] = inside if inside > 0 else 0.0
        for t in range(first, stop):
            whole = np.int32(position[i, t])
            cell, u = np.uint32(whole), position[i, t] - whole
            mass[t] += cubics[i, k, cell, 0] + u * (
                cubics[i, k, cell, 1] + u * (cubics[i, k, cell, 2] + u * cubics[i, k, cell, 3])
            )
    for t in range(unsigned(levels[1]), unsigned(len(mass))):
        mass[t] += mass[unsigned(parent[t])]
    return _normalise(mass[levels[len(xi) - 1] :], log_weights, people)


@inner
def _normalise(logs: Floats, log_weights: Floats, people: float) -> float:
    """Turn the logs into the people at each point, and return the log of their weighted sum."""
    largest, total = -np.inf, 0.0
    for q in range(len(logs)):
        logs[q] += log_weights[q]
        largest = logs[q] if logs[q] > largest else largest
    for q in range(len(logs)):
        logs[q] = math.exp(logs[q] - largest) if logs[q] > largest - 28 else 0.0
        total += logs[q]
    share = people / total
    for q in range(len(logs)):
        logs[q] *= share
    return largest + math.log(total)


@kernel
def expect(
    responses: Categories,
    weight: Floats,
    centre: Floats,
    root: Floats,
    rule: Rule,
    items: Items,
    with_gradient: bool,
) -> tuple[Floats, Floats, Floats]:
    """Each pattern's log sum, and the derivatives of Σ weight × that by cubics and by direction."""
    (nodes, _, levels, parent), (direction, cubics, level) = rule, items
    (n_items, n_factors), size = direction.shape, nodes.shape[1]
    log_sums, by_cubic = np.empty(len(weight)), np.zeros(cubics.shape)
    xi, position, mass = np.empty(nodes.shape), np.empty((n_items, size)), np.empty(size)
    moments, slope, by_direction = np.empty(nodes.shape), np.empty(size), np.zeros(direction.shape)
    for p in range(len(weight)):
        _place(centre[p], root[p], nodes, xi)
        log_sums[p] = _posterior(responses[p], weight[p], xi, rule, items, position, mass)
        if not with_gradient:
            continue
        _add_up(mass, xi, levels, parent, moments)
        for i in range(n_items):
            if responses[p, i] < 0:
                continue
            first, stop = unsigned(levels[level[i]]), unsigned(levels[level[i] + 1])
            k = unsigned(responses[p, i])
            for t in range(first, stop):
                whole, w = np.int32(position[i, t]), mass[t]
                cell, u = np.uint32(whole), position[i, t] - whole
                slope[t] = cubics[i, k, cell, 1] + u * (
                    2 * cubics[i, k, cell, 2] + 3 * u * cubics[i, k, cell, 3]
                )
                add_each(by_cubic, (i, k, cell, 0), (w, w * u, w * u * u, w * u * u * u))
            for f in range(n_factors):
                total = 0.0
                for t in range(first, stop):
                    total += slope[t] * moments[f, t]
                by_direction[i, f] += total
    return log_sums, by_cubic, by_direction


@inner
def _add_up(mass: Floats, xi: Floats, levels: Ints, parent: Ints, moments: Floats) -> None:
    """From the leaves' mass: every node's, and its mass × ξ."""
    for deepest in range(len(xi) - 1, -1, -1):
        first, stop = levels[deepest], levels[deepest + 1]
        # Under a node these coordinates are fixed, so only the later ones need adding up.
        for f in range(deepest + 1):
            for t in range(unsigned(first), unsigned(stop)):
                moments[f, t] = mass[t] * xi[f, t]
        for f in range(deepest if deepest else len(xi) + 1, len(xi) + 1):
            own = moments[f] if f < len(xi) else mass
            # Children are neighbours, so each parent is written once.
            total = 0.0
            for t in range(stop - 1, first - 1, -1):
                total += own[unsigned(t)]
                if parent[unsigned(t - 1)] != parent[unsigned(t)]:
                    own[unsigned(parent[unsigned(t)])], total = total, 0.0


@kernel
def posteriors(
    responses: Categories, centre: Floats, root: Floats, rule: Rule, items: Items
) -> Floats:
    """P(leaf | pattern)."""
    nodes, log_weights, _, _ = rule
    size, n_leaves = nodes.shape[1], len(log_weights)
    posterior, mass = np.empty((len(responses), n_leaves)), np.empty(size)
    xi, position = np.empty(nodes.shape), np.empty((responses.shape[1], size))
    for p in range(len(responses)):
        _place(centre[p], root[p], nodes, xi)
        _posterior(responses[p], np.float64(1.0), xi, rule, items, position, mass)
        for q in range(n_leaves):
            posterior[p, q] = mass[unsigned(size - n_leaves + q)]
    return posterior


@inner
def _write_steps(
    value: Floats, deepest: int, rule: Rule, shares: Floats, columns: Ints, steps: Floats
) -> float:
    """From a score at the nodes of one level, write at those and all above them how far the score's
    mean there is from that at the parent, times shares[1]. Return its mean."""
    (_, _, levels, parent), mean = rule, 0.0
    for f in range(deepest, 0, -1):
        total = 0.0
        for t in range(levels[f + 1] - 1, levels[f] - 1, -1):
            total += shares[0, unsigned(t)] * value[unsigned(t)]
            if parent[unsigned(t - 1)] != parent[unsigned(t)]:
                value[unsigned(parent[unsigned(t)])], total = total, 0.0
        column = unsigned(columns[f] - levels[f])
        for t in range(unsigned(levels[f]), unsigned(levels[f + 1])):
            steps[column + t] = (value[t] - value[unsigned(parent[t])]) * shares[1, t]
    for t in range(levels[1]):
        mean += shares[0, t] * value[t]
    for t in range(levels[1]):
        steps[columns[0] + t] = (value[t] - mean) * shares[1, t]
    return mean


@kernel
def score_deviations(
    responses: Categories,
    weight: Floats,
    centre: Floats,
    root: Floats,
    rule: Rule,
    items: Items,
    score_cubics: Floats,
    multiples: Floats,
    bounds: Ints,
    rows: Ints,
    steps: Floats,
) -> tuple[Floats, Floats]:
    """What the observed information needs, for the parameters bounds[i] to bounds[i + 1] of item i.

    score_cubics[item, category, offset, cell] gives d log P / d(offset), and a slope acts like
    multiples[item, offset] × ξ on each offset. By the law of total covariance, Σ weight Cov(s) is
    the product of `steps` with itself. That table starts as zeros; parameter j has its row rows[j],
    and its columns go by level, pattern and node. Returns E s as [pattern, parameter], and
    Σ weight E(ξ ds / d(position)) as [parameter, factor].
    """
    (nodes, _, levels, parent), (_, cubics, level) = rule, items
    (n_factors, size), n = nodes.shape, len(weight)
    means, bends = np.zeros((n, bounds[-1])), np.zeros((bounds[-1], n_factors))
    xi, moments, position = (
        np.empty(nodes.shape),
        np.empty(nodes.shape),
        np.empty((len(level), size)),
    )
    mass, shares, columns = np.empty(size), np.empty((2, size)), np.empty(n_factors, np.int64)
    # A parameter's score and that score's rate; and the same along the item's multiples.
    value, rate, along, along_rate = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for p in range(n):
        _place(centre[p], root[p], nodes, xi)
        _posterior(responses[p], np.float64(1.0), xi, rule, items, position, mass)
        _add_up(mass, xi, levels, parent, moments)
        for t in range(size):
            above = 1.0 if parent[t] < 0 else mass[parent[t]]
            shares[0, t], shares[1, t] = mass[t] / (above + 1e-300), math.sqrt(weight[p] * mass[t])
        for f in range(n_factors):
            columns[f] = n * levels[f] + p * (levels[f + 1] - levels[f])
        for i in range(len(level)):
            if responses[p, i] < 0:
                continue
            k, deepest, n_offsets = (
                unsigned(responses[p, i]),
                level[i],
                bounds[i + 1] - bounds[i] - n_factors,
            )
            first, stop = unsigned(levels[deepest]), unsigned(levels[deepest + 1])
            for t in range(first, stop):
                along[t], along_rate[t] = 0.0, 0.0
            # The offsets come first here, since the slopes are made of them.
            for m in range(n_offsets + n_factors):
                if m < n_offsets:
                    j, middle = bounds[i] + n_factors + m, cubics.shape[2] // 2
                    # Most of a graded item's intercepts have no bearing on a given response.
                    if score_cubics[i, k, m, middle, 0] == 0 and score_cubics[i, k, m, 0, 0] == 0:
                        continue
                    for t in range(first, stop):
                        whole = np.int32(position[i, t])
                        cell, u = np.uint32(whole), position[i, t] - whole
                        a, b = score_cubics[i, k, m, cell, 0], score_cubics[i, k, m, cell, 1]
                        c, d = score_cubics[i, k, m, cell, 2], score_cubics[i, k, m, cell, 3]
                        value[t], rate[t] = (
                            a + u * (b + u * (c + u * d)),
                            b + u * (2 * c + 3 * u * d),
                        )
                    multiple = multiples[i, m]
                    for t in range(first, stop):
                        along[t] += multiple * value[t]
                        along_rate[t] += multiple * rate[t]
                else:
                    j, factor = bounds[i] + m - n_offsets, m - n_offsets
                    if factor > deepest:
                        deepest, first, stop = factor, stop, unsigned(levels[factor + 1])
                        for t in range(first, stop):
                            along[t] = along[unsigned(parent[t])]
                            along_rate[t] = along_rate[unsigned(parent[t])]
                    for t in range(first, stop):
                        value[t], rate[t] = along[t] * xi[factor, t], along_rate[t] * xi[factor, t]
                for f in range(n_factors):
                    total = 0.0
                    for t in range(first, stop):
                        total += rate[t] * moments[f, t]
                    bends[j, f] += weight[p] * total
                means[p, j] = _write_steps(value, deepest, rule, shares, columns, steps[rows[j]])
    return means, bends
