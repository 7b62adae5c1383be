"""What a reader finds in a file, and the checks that every program's items pass."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from pathlib import Path

from irtkit.io.programs.printout import Line
from irtkit.models.bank import Item
from irtkit.models.catalogue import WITH_PROBIT
from irtkit.responses.columns import MAX_CATEGORIES
from irtkit.responses.levels import Coding
from irtkit.support.errors import listing

_SMALLEST_SLOPE = 1e-9


@dataclass(frozen=True)
class Hints:
    """What the user says about things that a file may leave open."""

    model: str | None = None
    D: float | None = None
    structure: Path | None = None
    encoding: str | None = None


@dataclass
class Reading:
    """A file's items before D is applied, and what else it says."""

    items: list[Item]
    D: float | None = 1.0  # None if the file leaves it open
    about_D: str = ""  # where the user finds it
    population: tuple[float, float] | None = None  # mean and SD
    # Why the population is only an assumption, or unknown. Moot if the user gives mean and sd.
    population_assumed: str = ""
    population_open: str = ""
    used_model: bool = False  # whether Hints.model settled something
    notes: list[str] = field(default_factory=list)

    def set_population(self, found: Sequence[tuple[Line, float, float]]) -> None:
        """From every mean and SD that the file prints."""
        if len({(mean, sd) for _, mean, sd in found}) > 1:
            self.population_open = f"{found[-1][0].place}: the file has several populations"
        elif found:
            line, mean, sd = found[0]
            self.population, self.population_assumed = (mean, sd), ""
            if sd <= 0:
                self.population_open = f"{line.place}: the population has no positive variance"


def mean_and_sd(section: tuple[Line, ...]) -> tuple[Line, float, float]:
    """From the lines that BILOG-MG and PARSCALE print below their quadrature points."""
    found: dict[str, float] = {}
    for line in section:
        if match := line.find(r"^\s*(MEAN|S\.D\.)[\s:]+(\S+)$"):
            line.check_end(match[2], 5)
            found.setdefault(match[1].upper(), line.number(match[2]))
    if len(found) < 2:
        raise section[-1].error("the population's MEAN or S.D. is missing")
    return section[0], found["MEAN"], found["S.D."]


def no_population(program: str) -> str:
    return (
        f"The file from {program} gives no population, so N(0, 1) is assumed, though a Rasch "
        "model does not put people on that scale"
    )


def from_thresholds(
    line: Line,
    name: str,
    model: str,
    slope: float,
    thresholds: Iterable[float],
    asymptotes: Sequence[float] = (),
) -> Item:
    steps = [-slope * threshold for threshold in thresholds]
    intercepts = steps if model in WITH_PROBIT else list(accumulate(steps))
    return from_intercepts(line, name, model, [slope], intercepts, asymptotes)


def from_intercepts(
    line: Line,
    name: str,
    model: str,
    slopes: Sequence[float],
    intercepts: Sequence[float],
    asymptotes: Sequence[float] = (),
) -> Item:
    """An item whose codes are still open. With two categories, every model is a binary one."""
    if not 1 <= len(intercepts) < MAX_CATEGORIES:
        raise line.error(f"item {name!r} must have 2 to {MAX_CATEGORIES} categories")
    if len(intercepts) == 1 and model not in ("1pl", "3pl", "4pl"):
        model = "2pl"
    if max(map(abs, slopes)) < _SMALLEST_SLOPE:
        raise line.error(f"item {name!r} has a slope of 0", "Calibrate the test without it.")
    if model == "grm" and any(low >= high for high, low in pairwise(intercepts)):
        raise line.error(
            f"item {name!r} is graded, but its thresholds are out of order",
            "Check the file, and model= if you gave it.",
        )
    if asymptotes and not 0 <= asymptotes[0] < (*asymptotes, 1)[1] <= 1:
        raise line.error(
            f"item {name!r} has the asymptotes {listing(asymptotes)}",
            "They must be rising probabilities, not logits.",
        )
    coding = Coding(tuple(range(len(intercepts) + 1)), settled=False)
    return Item(
        name,
        model,
        coding,
        tuple(map(float, slopes)),
        tuple(map(float, intercepts)),
        tuple(map(float, asymptotes)),
    )


def with_common_slope(items: list[Item]) -> list[Item]:
    """Items under their Rasch names, if they all have the same slope."""
    slopes = {item.slopes for item in items}
    narrower = {"2pl": "1pl", "gpcm": "pcm", "grsm": "rsm"}
    shared = len(slopes) == 1 and (len(items) > 1 or slopes == {(1.0,)})
    if not (shared and all(item.model in narrower for item in items)):
        return items
    return [replace(item, model=narrower[item.model]) for item in items]
