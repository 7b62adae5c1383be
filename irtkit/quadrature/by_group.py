"""One quadrature for each group of people. φ holds the groups' items one group after another."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from irtkit.quadrature.rule import Expectation, Quadrature
from irtkit.support.arrays import Floats, Sparse


def each_rule(quadrature: Quadrature) -> tuple[Quadrature, ...]:
    """Of one group or of several."""
    return quadrature.rules if isinstance(quadrature, ByGroup) else (quadrature,)


def joined(rules: Sequence[Quadrature]) -> Quadrature:
    """The inverse of `each_rule`."""
    return ByGroup(tuple(rules)) if rules[1:] else rules[0]


@dataclass(frozen=True, eq=False)
class ByGroup(Quadrature):
    """The groups' integrals, added up."""

    rules: tuple[Quadrature, ...]

    @property
    def description(self) -> str:
        return "; ".join(dict.fromkeys(rule.description for rule in self.rules))

    @property
    def precision(self) -> float:
        return max(rule.precision for rule in self.rules)

    @property
    def information_cost(self) -> float:
        return sum(rule.information_cost for rule in self.rules)

    def expect(self, phi: Floats) -> Expectation | None:
        parts = [part for rule, own in self._each(phi) if (part := rule.expect(own))]
        if len(parts) < len(self.rules):
            return None
        logliks = np.concatenate([part.pattern_logliks for part in parts])
        gradient = np.concatenate([part.gradient for part in parts])
        return Expectation(
            sum(part.loglik for part in parts), logliks, gradient, groups=tuple(parts)
        )

    def fisher(self, phi: Floats, expectation: Expectation) -> Sparse:
        from scipy.sparse import block_diag

        return block_diag([rule.fisher(*own) for rule, own in self._with(phi, expectation)], "csr")

    def information(self, phi: Floats, expectation: Expectation) -> tuple[Floats, Floats]:
        from scipy.linalg import block_diag

        parts = [rule.information(*own) for rule, own in self._with(phi, expectation)]
        return block_diag(*(part[0] for part in parts)), block_diag(*(part[1] for part in parts))

    def after_step(self, phi: Floats) -> "ByGroup":
        return self._of(rule.after_step(own) for rule, own in self._each(phi))

    def at_maximum(self, phi: Floats, expectation: Expectation) -> "ByGroup":
        return self._of(rule.at_maximum(*own) for rule, own in self._with(phi, expectation))

    def error(self, phi: Floats, expectation: Expectation) -> float:
        return sum(rule.error(*own) for rule, own in self._with(phi, expectation))

    def _each(self, phi: Floats) -> Iterable[tuple[Quadrature, Floats]]:
        return zip(self.rules, phi.reshape(len(self.rules), -1), strict=True)

    def _with(
        self, phi: Floats, expectation: Expectation
    ) -> Iterable[tuple[Quadrature, tuple[Floats, Expectation]]]:
        own = zip(phi.reshape(len(self.rules), -1), expectation.groups, strict=True)
        return zip(self.rules, own, strict=True)

    def _of(self, rules: Iterable[Quadrature]) -> "ByGroup":
        new = tuple(rules)
        return self if new == self.rules else ByGroup(new)
