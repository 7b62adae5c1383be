"""Quadrature for several groups of people, with one rule for each group.

The vector φ holds the first group's item parameters, then the second's, and so on, each on the
scale of that group's standardised theta. Constraints between groups are applied elsewhere, so here
the log-likelihoods simply add up and the information is block diagonal.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from irtkit.quadrature.rule import Expectation, Quadrature
from irtkit.support.arrays import Floats, Sparse


def group_rules(quadrature: Quadrature) -> tuple[Quadrature, ...]:
    """Return the rule of each group. A plain rule counts as that of a single group."""
    return quadrature.rules if isinstance(quadrature, ByGroup) else (quadrature,)


def join_rules(rules: Sequence[Quadrature]) -> Quadrature:
    """Combine the groups' rules into one. This is the inverse of `group_rules`."""
    return ByGroup(tuple(rules)) if len(rules) > 1 else rules[0]


@dataclass(frozen=True, eq=False)
class ByGroup(Quadrature):
    """The sum of the groups' log-likelihoods, each integrated by its own rule."""

    rules: tuple[Quadrature, ...]

    @property
    def description(self) -> str:
        return "; ".join(dict.fromkeys(rule.description for rule in self.rules))

    @property
    def stopping_tolerance(self) -> float:
        return max(rule.stopping_tolerance for rule in self.rules)

    @property
    def information_cost(self) -> float:
        return sum(rule.information_cost for rule in self.rules)

    def expect(self, phi: Floats) -> Expectation | None:
        results = [rule.expect(group_phi) for rule, group_phi in self._groups(phi)]
        parts = [part for part in results if part is not None]
        if len(parts) < len(self.rules):
            return None
        loglik = sum(part.loglik for part in parts)
        pattern_logliks = np.concatenate([part.pattern_logliks for part in parts])
        gradient = np.concatenate([part.gradient for part in parts])
        return Expectation(loglik, pattern_logliks, gradient, groups=tuple(parts))

    def fisher(self, phi: Floats, expectation: Expectation) -> Sparse:
        from scipy.sparse import block_diag

        groups = self._groups_with_e_steps(phi, expectation)
        blocks = [rule.fisher(group_phi, e_step) for rule, group_phi, e_step in groups]
        return block_diag(blocks, "csr")

    def information(self, phi: Floats, expectation: Expectation) -> tuple[Floats, Floats]:
        from scipy.linalg import block_diag

        groups = self._groups_with_e_steps(phi, expectation)
        parts = [rule.information(group_phi, e_step) for rule, group_phi, e_step in groups]
        information_blocks, meat_blocks = zip(*parts, strict=True)
        return block_diag(*information_blocks), block_diag(*meat_blocks)

    def after_step(self, phi: Floats) -> "ByGroup":
        return self._with_rules(rule.after_step(group_phi) for rule, group_phi in self._groups(phi))

    def at_maximum(self, phi: Floats, expectation: Expectation) -> "ByGroup":
        groups = self._groups_with_e_steps(phi, expectation)
        rules = [rule.at_maximum(group_phi, e_step) for rule, group_phi, e_step in groups]
        return self._with_rules(rules)

    def error(self, phi: Floats, expectation: Expectation) -> float:
        groups = self._groups_with_e_steps(phi, expectation)
        return sum(rule.error(group_phi, e_step) for rule, group_phi, e_step in groups)

    def _groups(self, phi: Floats) -> Iterable[tuple[Quadrature, Floats]]:
        """Return each group's rule with its part of φ."""
        return zip(self.rules, phi.reshape(len(self.rules), -1), strict=True)

    def _groups_with_e_steps(
        self, phi: Floats, expectation: Expectation
    ) -> Iterable[tuple[Quadrature, Floats, Expectation]]:
        """Return each group's rule with its part of φ and its E-step."""
        return zip(self.rules, phi.reshape(len(self.rules), -1), expectation.groups, strict=True)

    def _with_rules(self, rules: Iterable[Quadrature]) -> "ByGroup":
        """Return a `ByGroup` of these rules: this very object if none of them is new."""
        new_rules = tuple(rules)
        return self if new_rules == self.rules else ByGroup(new_rules)
