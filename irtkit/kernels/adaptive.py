"""Quadrature in several dimensions, with each pattern's own points.

Pattern p has the points ξ = centre[p] + root[p] @ nodes. An item depends on ξ only through its
position origin + direction[item] @ ξ on a table of cells, in which cubics[item, category, cell]
gives log P as a cubic in the position's fractional part.
"""

import math

import numpy as np

from irtkit.kernels.jit import inner, kernel, unsigned
from irtkit.support.arrays import Categories, Floats, Ints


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
    xi: Floats,
    log_weights: Floats,
    direction: Floats,
    cubics: Floats,
    position: Floats,
    posterior: Floats,
) -> float:
    """Fill one pattern's positions and posterior, and return the log of its weighted sum."""
    n_points, origin, last = len(posterior), cubics.shape[2] / 2, cubics.shape[2] - 1e-9
    for q in range(n_points):
        posterior[q] = 0.0
    for f in range(len(xi)):
        for q in range(n_points):
            posterior[q] -= 0.5 * xi[f, q] * xi[f, q]
    for i in range(len(responses)):
        if responses[i] < 0:
            continue
        for q in range(n_points):
            position[i, q] = origin
        for f in range(len(xi)):
            if direction[i, f] != 0:
                factor = direction[i, f]
                for q in range(n_points):
                    position[i, q] += factor * xi[f, q]
        for q in range(n_points):
            inside = position[i, q] if position[i, q] < last else last
            position[i, q] = inside if inside > 0 else 0.0
        k = unsigned(responses[i])
        for q in range(n_points):
            whole = np.int32(position[i, q])
            cell, t = np.uint32(whole), position[i, q] - whole
            posterior[q] += cubics[i, k, cell, 0] + t * (
                cubics[i, k, cell, 1] + t * (cubics[i, k, cell, 2] + t * cubics[i, k, cell, 3])
            )
    return _normalise(posterior, log_weights, np.float64(1.0))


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
    nodes: Floats,
    log_weights: Floats,
    direction: Floats,
    cubics: Floats,
    levels: Ints,
    parent: Ints,
    with_gradient: bool,
) -> tuple[Floats, Floats, Floats]:
    """Each pattern's log sum, and the derivatives of Σ weight × that by cubics and by direction.

    The roots are triangular, so an item whose last factor is f depends on the first f + 1
    coordinates alone. The nodes are therefore a tree: levels[f] to levels[f + 1] are the distinct
    values of those coordinates, each with its `parent`, and the last level is the rule itself.
    """
    (n_items, n_factors), size = direction.shape, nodes.shape[1]
    log_sums, by_cubic = np.empty(len(weight)), np.zeros(cubics.shape)
    by_direction, level = np.zeros(direction.shape), np.zeros(n_items, np.int64)
    for i in range(n_items):
        for f in range(n_factors):
            level[i] = f if direction[i, f] != 0 else level[i]
    xi, position, mass = np.empty(nodes.shape), np.empty((n_items, size)), np.empty(size)
    moments, slope, leaves = np.empty(nodes.shape), np.empty(size), levels[n_factors - 1]
    origin, last = cubics.shape[2] / 2, cubics.shape[2] - 1e-9
    for p in range(len(weight)):
        _place(centre[p], root[p], nodes, xi)
        for t in range(size):
            mass[t] = 0.0
        for f in range(n_factors):
            for t in range(unsigned(levels[f]), unsigned(levels[f + 1])):
                mass[t] = -0.5 * xi[f, t] * xi[f, t]
        for i in range(n_items):
            if responses[p, i] < 0:
                continue
            first, stop = unsigned(levels[level[i]]), unsigned(levels[level[i] + 1])
            k = unsigned(responses[p, i])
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
        for t in range(unsigned(levels[1]), unsigned(size)):
            mass[t] += mass[unsigned(parent[t])]
        log_sums[p] = _normalise(mass[leaves:], log_weights, weight[p])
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
                by_cubic[i, k, cell, 0] += w
                by_cubic[i, k, cell, 1] += w * u
                by_cubic[i, k, cell, 2] += w * u * u
                by_cubic[i, k, cell, 3] += w * u * u * u
            for f in range(n_factors):
                total = 0.0
                for t in range(first, stop):
                    total += slope[t] * moments[f, t]
                by_direction[i, f] += total
    return log_sums, by_cubic, by_direction


@inner
def _add_up(mass: Floats, xi: Floats, levels: Ints, parent: Ints, moments: Floats) -> None:
    """From the leaves' mass: every node's, and its mass × ξ."""
    leaves, size = unsigned(levels[len(xi) - 1]), unsigned(len(mass))
    for f in range(len(xi)):
        for t in range(leaves, size):
            moments[f, t] = mass[t] * xi[f, t]
    for f in range(len(xi) + 1):
        own = moments[f] if f < len(xi) else mass
        # Children are neighbours, so each parent is written once.
        total = 0.0
        for t in range(len(mass) - 1, levels[1] - 1, -1):
            total += own[unsigned(t)]
            if parent[unsigned(t - 1)] != parent[unsigned(t)]:
                own[unsigned(parent[unsigned(t)])], total = total, 0.0


@kernel
def posteriors(
    responses: Categories,
    centre: Floats,
    root: Floats,
    nodes: Floats,
    log_weights: Floats,
    direction: Floats,
    cubics: Floats,
) -> Floats:
    """P(point | pattern)."""
    posterior = np.empty((len(responses), len(log_weights)))
    xi, position = np.empty(nodes.shape), np.empty((len(direction), len(log_weights)))
    for p in range(len(responses)):
        _place(centre[p], root[p], nodes, xi)
        _posterior(responses[p], xi, log_weights, direction, cubics, position, posterior[p])
    return posterior


@kernel
def score_deviations(
    responses: Categories,
    weight: Floats,
    centre: Floats,
    root: Floats,
    nodes: Floats,
    log_weights: Floats,
    direction: Floats,
    cubics: Floats,
    score_cubics: Floats,
    multiples: Floats,
    bounds: Ints,
) -> tuple[Floats, Floats, Floats]:
    """What the observed information needs, for the parameters bounds[i] to bounds[i + 1] of item i.

    score_cubics[item, category, offset, cell] gives d log P / d(offset), and a slope acts like
    multiples[item, offset] × ξ on each offset. Returns √(weight × posterior) (s − E s) as
    [parameter, pattern, point]; E s as [pattern, parameter]; and Σ weight E(ξ ds / d(position))
    as [parameter, factor].
    """
    n_factors, n_points = nodes.shape
    deviations = np.zeros((bounds[-1], len(weight), n_points))
    means, bends = np.zeros((len(weight), bounds[-1])), np.zeros((bounds[-1], n_factors))
    xi, position = np.empty(nodes.shape), np.empty((len(direction), n_points))
    posterior, rates = np.empty(n_points), np.empty((n_factors + multiples.shape[1], n_points))
    score = np.empty(n_points)
    for p in range(len(weight)):
        _place(centre[p], root[p], nodes, xi)
        _posterior(responses[p], xi, log_weights, direction, cubics, position, posterior)
        for i in range(len(direction)):
            if responses[p, i] < 0:
                continue
            first, width = bounds[i], bounds[i + 1] - bounds[i]
            k = unsigned(responses[p, i])
            for q in range(n_points):
                score[q], rates[0, q] = 0.0, 0.0
            for m in range(width - n_factors):
                row, middle = unsigned(first + n_factors + m), cubics.shape[2] // 2
                # Most of a graded item's intercepts have no bearing on a given response.
                matters = score_cubics[i, k, m, middle, 0] != 0 or score_cubics[i, k, m, 0, 0] != 0
                for q in range(n_points):
                    rates[n_factors + m, q] = 0.0
                for q in range(n_points if matters else 0):
                    whole = np.int32(position[i, q])
                    cell, t = np.uint32(whole), position[i, q] - whole
                    a, b = score_cubics[i, k, m, cell, 0], score_cubics[i, k, m, cell, 1]
                    c, d = score_cubics[i, k, m, cell, 2], score_cubics[i, k, m, cell, 3]
                    value, rate = a + t * (b + t * (c + t * d)), b + t * (2 * c + 3 * t * d)
                    deviations[row, p, q], rates[n_factors + m, q] = value, rate
                    score[q] += multiples[i, m] * value
                    rates[0, q] += multiples[i, m] * rate
            for f in range(n_factors - 1, -1, -1):
                for q in range(n_points):
                    deviations[unsigned(first + f), p, q] = score[q] * xi[f, q]
                    rates[f, q] = rates[0, q] * xi[f, q]
            for j in range(width):
                for f in range(n_factors):
                    total = 0.0
                    for q in range(n_points):
                        total += posterior[q] * rates[j, q] * xi[f, q]
                    bends[first + j, f] += weight[p] * total
        for q in range(n_points):
            score[q] = math.sqrt(weight[p] * posterior[q])
        for j in range(bounds[-1]):
            mean = 0.0
            for q in range(n_points):
                mean += posterior[q] * deviations[j, p, q]
            means[p, j] = mean
            for q in range(n_points):
                deviations[j, p, q] = (deviations[j, p, q] - mean) * score[q]
    return deviations, means, bends
