"""The E-step and the information's sums for several factors, with each pattern's own points.

These are the loops of `quadrature.several_factors`. The factors ξ are independent and standard
normal. Pattern p moves the nodes of a product rule to the points ξ = centre[p] + root[p] @ nodes,
where root[p] is lower triangular.

**Items.** An item depends on ξ only through direction[item] @ ξ, so its log probabilities are
tabulated along one line (see `quadrature.curves`). The line is cut into cells, and a point's
position on it, counted in cells, is

    position = n_cells / 2 + direction[item] @ ξ.

Its whole part is the cell. With u its fractional part, log P is a cubic in u, whose coefficients
are cubics[item, category, cell].

**The tree.** Because the roots are triangular, factor f depends only on the first f + 1 coordinates
of a node. So does an item whose `last_factor` is f, and it need be evaluated only once for all
nodes that share them. The nodes therefore form a tree. Its level f has a node for each distinct
value of the first f + 1 coordinates, and its last level, the leaves, is the product rule itself.
All levels are stored one after another, along one axis of nodes:

    nodes         [factor, node]: the coordinates. Those beyond a node's level do not matter.
    log_weights   [leaf]: the log of the rule's weight over the normal density at the node.
    level_bounds  Level f has the nodes level_bounds[f] to level_bounds[f + 1].
    parent        [node]: the node above it, or -1 on level 0. Siblings are neighbours.

`responses` is [pattern, item]. A "score" is a derivative of a log probability.
"""

import math

import numpy as np

from irtkit.kernels.jit import inner, kernel, unsigned
from irtkit.kernels.lanes import add_tuple
from irtkit.support.arrays import Categories, Floats, Ints

NodeTree = tuple[Floats, Floats, Ints, Ints]  # nodes, log_weights, level_bounds, parent
ItemTables = tuple[Floats, Floats, Ints]  # direction, cubics, last_factor


@inner
def _place_nodes(centre: Floats, root: Floats, nodes: Floats, xi: Floats) -> None:
    """Set xi[factor, node] to one pattern's points, centre + root @ nodes."""
    for f in range(len(centre)):
        for q in range(nodes.shape[1]):
            xi[f, q] = centre[f]
        for g in range(len(centre)):
            if root[f, g] != 0:
                coefficient = root[f, g]
                for q in range(nodes.shape[1]):
                    xi[f, q] += coefficient * nodes[g, q]


@inner
def _fill_posterior(
    responses: Categories,
    people: float,
    xi: Floats,
    tree: NodeTree,
    items: ItemTables,
    position: Floats,
    mass: Floats,
) -> float:
    """Compute one pattern's posterior, and return the log of its quadrature sum.

    That is its marginal log-likelihood, except for the term log det(root). Sets
    position[item, node] on the level of each answered item, and mass[node] at the leaves to
    people × posterior. Above the leaves, `mass` is left holding partial sums of logs.
    """
    _, log_weights, level_bounds, parent = tree
    direction, cubics, last_factor = items
    origin = cubics.shape[2] / 2
    end = cubics.shape[2] - 1e-9  # just inside the last cell
    # Each node collects the terms of log(prior × likelihood) that belong to its level: the log
    # density of that factor, and log P of the items that have it as their last.
    for f in range(len(xi)):
        for t in range(unsigned(level_bounds[f]), unsigned(level_bounds[f + 1])):
            mass[t] = -0.5 * xi[f, t] * xi[f, t]
    for i in range(len(responses)):
        if responses[i] < 0:
            continue
        level = last_factor[i]
        first, stop = unsigned(level_bounds[level]), unsigned(level_bounds[level + 1])
        k = unsigned(responses[i])
        for t in range(first, stop):
            position[i, t] = origin
        for f in range(level + 1):
            if direction[i, f] != 0:
                coefficient = direction[i, f]
                for t in range(first, stop):
                    position[i, t] += coefficient * xi[f, t]
        for t in range(first, stop):
            clipped = position[i, t] if position[i, t] < end else end
            position[i, t] = clipped if clipped > 0 else 0.0
        for t in range(first, stop):
            floor = np.int32(position[i, t])
            cell, u = np.uint32(floor), position[i, t] - floor
            mass[t] += cubics[i, k, cell, 0] + u * (
                cubics[i, k, cell, 1] + u * (cubics[i, k, cell, 2] + u * cubics[i, k, cell, 3])
            )
    # Add the terms up along each path from level 0 to a leaf.
    for t in range(unsigned(level_bounds[1]), unsigned(len(mass))):
        mass[t] += mass[unsigned(parent[t])]
    return _normalise(mass[level_bounds[len(xi) - 1] :], log_weights, people)


@inner
def _normalise(logs: Floats, log_weights: Floats, people: float) -> float:
    """Replace `logs` by people × posterior, and return log Σ exp(logs + log_weights).

    Points with less than exp(-28) times the largest probability get zero.
    """
    largest, total = -np.inf, 0.0
    for q in range(len(logs)):
        logs[q] += log_weights[q]
        largest = logs[q] if logs[q] > largest else largest
    for q in range(len(logs)):
        logs[q] = math.exp(logs[q] - largest) if logs[q] > largest - 28 else 0.0
        total += logs[q]
    scale = people / total
    for q in range(len(logs)):
        logs[q] *= scale
    return largest + math.log(total)


@kernel
def expect(
    responses: Categories,
    weight: Floats,
    centre: Floats,
    root: Floats,
    tree: NodeTree,
    items: ItemTables,
    with_gradient: bool,
) -> tuple[Floats, Floats, Floats]:
    """Run the E-step: return each pattern's log quadrature sum, and two gradients.

    The gradients are those of Σ weight × log sum, by `cubics` and by `direction`, and have the
    shapes of those arrays. They are zero unless `with_gradient` is true.
    """
    nodes, _, level_bounds, parent = tree
    direction, cubics, last_factor = items
    n_items, n_factors = direction.shape
    n_nodes = nodes.shape[1]
    log_sums = np.empty(len(weight))
    cubic_gradient, direction_gradient = np.zeros(cubics.shape), np.zeros(direction.shape)
    xi, moments = np.empty(nodes.shape), np.empty(nodes.shape)
    position, mass = np.empty((n_items, n_nodes)), np.empty(n_nodes)
    derivative = np.empty(n_nodes)  # of one item's log P, by its position
    for p in range(len(weight)):
        _place_nodes(centre[p], root[p], nodes, xi)
        log_sums[p] = _fill_posterior(responses[p], weight[p], xi, tree, items, position, mass)
        if not with_gradient:
            continue
        _sum_up_tree(mass, xi, level_bounds, parent, moments)
        for i in range(n_items):
            if responses[p, i] < 0:
                continue
            level = last_factor[i]
            first, stop = unsigned(level_bounds[level]), unsigned(level_bounds[level + 1])
            k = unsigned(responses[p, i])
            for t in range(first, stop):
                floor, w = np.int32(position[i, t]), mass[t]
                cell, u = np.uint32(floor), position[i, t] - floor
                derivative[t] = cubics[i, k, cell, 1] + u * (
                    2 * cubics[i, k, cell, 2] + 3 * u * cubics[i, k, cell, 3]
                )
                add_tuple(cubic_gradient, (i, k, cell, 0), (w, w * u, w * u * u, w * u * u * u))
            for f in range(n_factors):
                total = 0.0
                for t in range(first, stop):
                    total += derivative[t] * moments[f, t]
                direction_gradient[i, f] += total
    return log_sums, cubic_gradient, direction_gradient


@inner
def _sum_up_tree(
    mass: Floats, xi: Floats, level_bounds: Ints, parent: Ints, moments: Floats
) -> None:
    """Sum the leaves' mass up the tree, to give every node's mass and its moments.

    mass[node] becomes Σ mass and moments[factor, node] becomes Σ mass × ξ, over the leaves under
    the node.
    """
    for level in range(len(xi) - 1, -1, -1):
        first, stop = level_bounds[level], level_bounds[level + 1]
        # Under a node these coordinates are fixed, so only the later ones need adding up.
        for f in range(level + 1):
            for t in range(unsigned(first), unsigned(stop)):
                moments[f, t] = mass[t] * xi[f, t]
        if level == 0:
            break
        # Pass the later factors' moments up to the parents, and in one more round the mass.
        for f in range(level, len(xi) + 1):
            values = moments[f] if f < len(xi) else mass
            # Children are neighbours, so each parent is written once.
            total = 0.0
            for t in range(stop - 1, first - 1, -1):
                total += values[unsigned(t)]
                if parent[unsigned(t - 1)] != parent[unsigned(t)]:
                    values[unsigned(parent[unsigned(t)])] = total
                    total = 0.0


@kernel
def posteriors(
    responses: Categories, centre: Floats, root: Floats, tree: NodeTree, items: ItemTables
) -> Floats:
    """Return each pattern's posterior over its own points, as [pattern, leaf]."""
    nodes, log_weights, _, _ = tree
    n_nodes, n_leaves = nodes.shape[1], len(log_weights)
    posterior, mass = np.empty((len(responses), n_leaves)), np.empty(n_nodes)
    xi, position = np.empty(nodes.shape), np.empty((responses.shape[1], n_nodes))
    for p in range(len(responses)):
        _place_nodes(centre[p], root[p], nodes, xi)
        _fill_posterior(responses[p], np.float64(1.0), xi, tree, items, position, mass)
        for q in range(n_leaves):
            posterior[p, q] = mass[unsigned(n_nodes - n_leaves + q)]
    return posterior


@inner
def _write_deviations(
    score: Floats, level: int, tree: NodeTree, shares: Floats, columns: Ints, deviations: Floats
) -> float:
    """Write one parameter's row of deviations for one pattern, and return its mean score.

    score[node] holds the score on `level`. On the levels above, it is overwritten by its posterior
    mean under each node. The deviation of a node is that mean minus the mean under its parent, or
    minus the overall mean on level 0, times √(weight × P(node)).

    shares[0, node] is P(node | parent) and shares[1, node] is that square root. The deviations of
    level f are written from deviations[columns[f]] on.
    """
    _, _, level_bounds, parent = tree
    mean = 0.0
    for f in range(level, 0, -1):
        total = 0.0
        for t in range(level_bounds[f + 1] - 1, level_bounds[f] - 1, -1):
            total += shares[0, unsigned(t)] * score[unsigned(t)]
            if parent[unsigned(t - 1)] != parent[unsigned(t)]:
                score[unsigned(parent[unsigned(t)])] = total
                total = 0.0
        column = unsigned(columns[f] - level_bounds[f])
        for t in range(unsigned(level_bounds[f]), unsigned(level_bounds[f + 1])):
            deviations[column + t] = (score[t] - score[unsigned(parent[t])]) * shares[1, t]
    for t in range(level_bounds[1]):
        mean += shares[0, t] * score[t]
    for t in range(level_bounds[1]):
        deviations[columns[0] + t] = (score[t] - mean) * shares[1, t]
    return mean


@kernel
def score_deviations(
    responses: Categories,
    weight: Floats,
    centre: Floats,
    root: Floats,
    tree: NodeTree,
    items: ItemTables,
    score_cubics: Floats,
    multiples: Floats,
    bounds: Ints,
    rows: Ints,
    deviations: Floats,
) -> tuple[Floats, Floats]:
    """Compute the posterior moments of the scores s that the observed information needs.

    Item i has the parameters bounds[i] to bounds[i + 1]: a slope for each factor, and then its
    offsets (see `models.family`). score_cubics[item, category, offset, cell] gives
    d log P / d(offset) as a cubic. The slope of factor f adds multiples[item, offset] × ξ_f to each
    offset, so its score is ξ_f Σ multiple × the offset's score.

    `deviations` must start as zeros, and is filled so that Σ weight Cov(s) is its product with its
    own transpose. This is the law of total covariance, applied at each level of the tree. Parameter
    j has the row rows[j], and the columns go by level, then pattern, then node.

    Returns E(s) as [pattern, parameter], and Σ weight E(ξ ds / d(position)) as [parameter, factor].
    The latter gives the second derivatives by a parameter and a slope of its item.
    """
    nodes, _, level_bounds, parent = tree
    _, cubics, last_factor = items
    n_factors, n_nodes = nodes.shape
    n = len(weight)
    means, second_derivatives = np.zeros((n, bounds[-1])), np.zeros((bounds[-1], n_factors))
    xi, moments = np.empty(nodes.shape), np.empty(nodes.shape)
    position, mass = np.empty((len(last_factor), n_nodes)), np.empty(n_nodes)
    shares, columns = np.empty((2, n_nodes)), np.empty(n_factors, np.int64)
    # One parameter's score at each node, and that score's derivative by the position.
    score, derivative = np.empty(n_nodes), np.empty(n_nodes)
    # The sums of those two over an item's offsets, each times its multiple.
    combined, combined_derivative = np.empty(n_nodes), np.empty(n_nodes)
    for p in range(n):
        _place_nodes(centre[p], root[p], nodes, xi)
        _fill_posterior(responses[p], np.float64(1.0), xi, tree, items, position, mass)
        _sum_up_tree(mass, xi, level_bounds, parent, moments)
        for t in range(n_nodes):
            parent_mass = 1.0 if parent[t] < 0 else mass[parent[t]]
            shares[0, t] = mass[t] / (parent_mass + 1e-300)
            shares[1, t] = math.sqrt(weight[p] * mass[t])
        for f in range(n_factors):
            columns[f] = n * level_bounds[f] + p * (level_bounds[f + 1] - level_bounds[f])
        for i in range(len(last_factor)):
            if responses[p, i] < 0:
                continue
            k = unsigned(responses[p, i])
            n_offsets = bounds[i + 1] - bounds[i] - n_factors
            level = last_factor[i]
            first, stop = unsigned(level_bounds[level]), unsigned(level_bounds[level + 1])
            for t in range(first, stop):
                combined[t], combined_derivative[t] = 0.0, 0.0
            # The offsets come first here, since the slopes are made of them.
            for m in range(n_offsets + n_factors):
                if m < n_offsets:
                    j = bounds[i] + n_factors + m
                    middle = cubics.shape[2] // 2
                    # Most of a graded item's intercepts have no bearing on a given response.
                    if score_cubics[i, k, m, middle, 0] == 0 and score_cubics[i, k, m, 0, 0] == 0:
                        continue
                    for t in range(first, stop):
                        floor = np.int32(position[i, t])
                        cell, u = np.uint32(floor), position[i, t] - floor
                        a, b = score_cubics[i, k, m, cell, 0], score_cubics[i, k, m, cell, 1]
                        c, d = score_cubics[i, k, m, cell, 2], score_cubics[i, k, m, cell, 3]
                        score[t] = a + u * (b + u * (c + u * d))
                        derivative[t] = b + u * (2 * c + 3 * u * d)
                    multiple = multiples[i, m]
                    for t in range(first, stop):
                        combined[t] += multiple * score[t]
                        combined_derivative[t] += multiple * derivative[t]
                else:
                    factor = m - n_offsets
                    j = bounds[i] + factor
                    if factor > level:
                        # This slope is zero, but its score varies with its factor. So go one
                        # level down, where each node inherits its parent's sums.
                        level = factor
                        first, stop = stop, unsigned(level_bounds[factor + 1])
                        for t in range(first, stop):
                            combined[t] = combined[unsigned(parent[t])]
                            combined_derivative[t] = combined_derivative[unsigned(parent[t])]
                    for t in range(first, stop):
                        score[t] = combined[t] * xi[factor, t]
                        derivative[t] = combined_derivative[t] * xi[factor, t]
                for f in range(n_factors):
                    total = 0.0
                    for t in range(first, stop):
                        total += derivative[t] * moments[f, t]
                    second_derivatives[j, f] += weight[p] * total
                means[p, j] = _write_deviations(
                    score, level, tree, shares, columns, deviations[rows[j]]
                )
    return means, second_derivatives
