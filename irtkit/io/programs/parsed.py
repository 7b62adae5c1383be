"""What each program's reader takes and returns, and the functions with which it builds items.

Most programs print a slope a and thresholds b, for logits D × a × (θ − b), where the scaling
constant D is 1, or 1.7 to mimic the normal ogive. irtkit stores a slope and intercepts, for logits
slope × θ + intercept. The readers convert to that form, and `reconcile` multiplies by D afterwards.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from pathlib import Path

from irtkit.io.programs.printout import Line, matching_lines
from irtkit.models.bank import Item
from irtkit.models.catalogue import WITH_PROBIT
from irtkit.responses.columns import MAX_CATEGORIES
from irtkit.responses.levels import Coding
from irtkit.support.errors import listing

_MIN_ABS_SLOPE = 1e-9


@dataclass(frozen=True)
class UserOptions:
    """The arguments of `read_parameters` that a reader may need, where a file leaves them open."""

    model: str | None = None
    D: float | None = None
    structure: Path | None = None
    encoding: str | None = None


@dataclass
class ParsedFile:
    """A file's items, which a reader returns before D is applied, and what else the file says."""

    items: list[Item]
    D: float | None = 1.0  # None if the file leaves it open
    where_to_find_D: str = ""  # advice for the user in that case
    population: tuple[float, float] | None = None  # mean and SD
    # Why the population is only an assumption (a warning), or is unknown (an error). Neither is
    # reported if the user gives both mean and sd.
    population_warning: str = ""
    population_error: str = ""
    used_model_option: bool = False  # whether UserOptions.model decided some item's model
    notes: list[str] = field(default_factory=list)  # further warnings

    def set_population(self, printed: Sequence[tuple[Line, float, float]]) -> None:
        """Set the population from every (line, mean, SD) that the file prints. They must agree."""
        if len({(mean, sd) for _, mean, sd in printed}) > 1:
            last_line = printed[-1][0]
            self.population_error = f"{last_line.place}: the file has several populations"
        elif printed:
            line, mean, sd = printed[0]
            self.population = (mean, sd)
            self.population_warning = ""
            if sd <= 0:
                self.population_error = f"{line.place}: the population has no positive variance"


def mean_and_sd(section: tuple[Line, ...]) -> tuple[Line, float, float]:
    """Return a section's first line, and the population's mean and SD.

    BILOG-MG and PARSCALE print them on two lines below their quadrature points.
    """
    moments: dict[str, float] = {}
    for line, match in matching_lines(section, r"^\s*(MEAN|S\.D\.)[\s:]+(\S+)$"):
        line.check_not_cut(match[2], 5)
        moments.setdefault(match[1].upper(), line.number(match[2]))
    if len(moments) < 2:
        raise section[-1].error("the population's MEAN or S.D. is missing")
    return section[0], moments["MEAN"], moments["S.D."]


def no_population_warning(program: str) -> str:
    """Return the warning for Rasch parameters that come without a population."""
    return (
        f"The file from {program} gives no population, so N(0, 1) is assumed, though a Rasch "
        "model does not put people on that scale"
    )


def item_from_thresholds(
    line: Line,
    name: str,
    model: str,
    slope: float,
    thresholds: Iterable[float],
    asymptotes: Sequence[float] = (),
) -> Item:
    """Return the item with slope a and thresholds b_1, b_2 and so on.

    Intercept k is −a b_k for a binary or graded item, and −a (b_1 + ... + b_k) for a partial credit
    or rating scale item.
    """
    steps = [-slope * threshold for threshold in thresholds]
    is_binary_or_graded = model in WITH_PROBIT
    intercepts = steps if is_binary_or_graded else list(accumulate(steps))
    return item_from_intercepts(line, name, model, [slope], intercepts, asymptotes)


def item_from_intercepts(
    line: Line,
    name: str,
    model: str,
    slopes: Sequence[float],
    intercepts: Sequence[float],
    asymptotes: Sequence[float] = (),
) -> Item:
    """Check an item's parameters and return the item. Any error points at `line`.

    `asymptotes` holds nothing, the lower asymptote, or the lower and the upper one. The item's
    codes count from 0 until `min_code` or a data set settles them.
    """
    if not 1 <= len(intercepts) < MAX_CATEGORIES:
        raise line.error(f"item {name!r} must have 2 to {MAX_CATEGORIES} categories")
    if len(intercepts) == 1 and model not in ("1pl", "3pl", "4pl"):
        model = "2pl"  # which every polytomous model reduces to with two categories
    if max(map(abs, slopes)) < _MIN_ABS_SLOPE:
        raise line.error(f"item {name!r} has a slope of 0", "Calibrate the test without it.")
    if model == "grm" and any(later >= earlier for earlier, later in pairwise(intercepts)):
        raise line.error(
            f"item {name!r} is graded, but its thresholds are out of order",
            "Check the file, and model= if you gave it.",
        )
    if asymptotes:
        guessing = asymptotes[0]
        ceiling = asymptotes[1] if len(asymptotes) > 1 else 1
        if not 0 <= guessing < ceiling <= 1:
            raise line.error(
                f"item {name!r} has the asymptotes {listing(asymptotes)}",
                "They must be probabilities, not logits, with the lower asymptote below the upper "
                "one.",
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


def as_rasch_if_equal_slopes(items: list[Item]) -> list[Item]:
    """Relabel 2pl, gpcm and grsm items as 1pl, pcm and rsm, if all items have the same slope.

    Nothing changes if any item has another model, or if a lone item's slope is not 1.
    """
    slopes = {item.slopes for item in items}
    rasch_models = {"2pl": "1pl", "gpcm": "pcm", "grsm": "rsm"}
    has_common_slope = len(slopes) == 1 and (len(items) > 1 or slopes == {(1.0,)})
    if not (has_common_slope and all(item.model in rasch_models for item in items)):
        return items
    return [replace(item, model=rasch_models[item.model]) for item in items]
