"""BILOG-MG: the printout of phase 2 (PH2) and the saved parameters (PAR)."""

from typing import NamedTuple

from irtkit.io.programs.printout import Line, Printout
from irtkit.io.programs.reading import (
    Hints,
    Reading,
    from_thresholds,
    mean_and_sd,
    with_common_slope,
)
from irtkit.support.errors import counted

_HEADER = r"^\s*ITEM\s+INTERCEPT\s+SLOPE\s+THRESHOLD\s+(LOADING|DISPERSN)\s+ASYMPTOTE"
_SAVED_ROW = r"^.{16}([-\d ]{4}\.\d{5}){10}"
SIGNATURE = rf"{_HEADER}|{_SAVED_ROW}|^\s*BILOG-MG (V\d|ITEM MAINTENANCE)"

# The banner says LOGISTIC in either metric, and NORMAL in >CALIB is about the population.
_ABOUT_D = "BILOG-MG uses D=1.7, unless its >GLOBAL command says LOGISTIC, which is D=1"


class _Row(NamedTuple):
    line: Line
    name: str
    slope: float
    threshold: float
    guessing: float


def read(file: Printout, hints: Hints) -> Reading:
    headers = file.where(_HEADER)
    rows = _final_table(file, headers) if headers else _saved_rows(file)
    guessed = any(row.guessing for row in rows)
    model = "3pl" if guessed else "2pl"
    items = [
        from_thresholds(r.line, r.name, model, r.slope, [r.threshold], [r.guessing] * guessed)
        for r in rows
    ]
    reading = Reading(with_common_slope(items), None, _ABOUT_D)
    for line, match in file.matches(r"METRIC \(I\.E\., D = *([\d.]+)\)"):
        reading.D = line.number(match[1]) or None
    if headers:
        _add_population(file, headers[-1], reading)
    return reading


def _row(line: Line, name: str, values: list[float], decimals: int) -> _Row:
    intercept, slope, threshold, _, guessing = values
    if abs(intercept + slope * threshold) > 10**-decimals * (2 + abs(slope) + abs(threshold)):
        raise line.error(f"the intercept of item {name!r} is not −slope × threshold")
    return _Row(line, name, slope, threshold, guessing)


def _saved_rows(file: Printout) -> list[_Row]:
    first = next(iter(file.where(_SAVED_ROW)), None)
    if first is None:
        raise file.ends_before("BILOG-MG's table of item parameters")
    counts = file.lines[max(first - 2, 0)]
    if first < 2 or not (match := counts.find(r"^\s*(\d+)\s+(\d+)$")):
        raise counts.unexpected("the numbers of subtests and items")
    if counts.whole(match[1]) != 1:
        raise counts.error(
            f"the file has {match[1]} subtests, each on its own scale",
            "Save one subtest per run, or read one subtest's part of the PH2 file.",
        )
    lines, n = file.lines[first:], counts.whole(match[2])
    rows = [_row(line, line.text[:8].strip(), line.fixed(16, 10)[::2], 5) for line in lines]
    if len(rows) < n:
        raise file.ends_before(f"{n - len(rows)} of its {counted(n, 'item')}")
    if len(rows) > n:
        raise lines[n].error(
            f"there are more rows than the {counted(n, 'item')} in the header",
            "If they are for several groups, keep one group's rows.",
        )
    return rows


def _final_table(file: Printout, headers: list[int]) -> list[_Row]:
    """The last table: earlier ones are from earlier cycles, or else the file is refused."""
    tables = [_table(file, header) for header in headers]
    captions = file.matches(r"^(.*);\s*ITEM PARAMETERS AFTER CYCLE\s*(\d+)")
    cycles = [line.whole(match[2]) for line, match in captions]
    in_turn = len(cycles) == len(tables) and cycles == sorted(set(cycles))
    repeated = len({tuple(row[1:] for row in table) for table in tables}) == 1
    subjects = {match[1].strip() for _, match in captions}
    names = {tuple(row.name for row in table) for table in tables}
    if len(subjects) > 1 or len(names) > 1 or not (in_turn or repeated):
        raise file.lines[headers[-1]].error(
            "the file has tables for several subtests, groups or runs",
            "Keep the part about one of them in a copy of the file.",
        )
    if file.where(r"^\s*CYCLE\s+\d+;|CALIBRATION OF", headers[-1]):
        raise file.ends_before("the table of its last cycle")
    return tables[-1]


def _table(file: Printout, header: int) -> list[_Row]:
    rows: list[_Row] = []
    n_errors = 0  # each item's row is followed by one of standard errors
    for line in file.lines[header + 1 :]:
        name, *cells = (cell.strip() for cell in line.text.split("|"))
        if rows and n_errors == len(rows) and (line.is_rule or line.is_ellipsis):
            return rows
        if not cells and not rows and (line.is_rule or line.find(r"S\.E\.|RESIDUAL")):
            continue
        if name and len(cells) > 5 and n_errors == len(rows):
            rows.append(_row(line, name, line.numbers(cells[:5]), 3))
        elif not name and any(cells) and n_errors == len(rows) - 1:
            n_errors += 1
        elif name or any(cells):
            raise line.unexpected("standard errors" if n_errors < len(rows) else "an item's row")
    raise file.ends_before("the rule that closes the table of items")


def _add_population(file: Printout, start: int, reading: Reading) -> None:
    sections = file.sections(r"QUADRATURE POINTS.*MEAN AND S\.D\.", start)
    if file.where(r"\*\*\* PHASE 2") and not (sections or file.where("WORKSPACE USED", start)):
        raise file.ends_before("the population that follows the final table")
    combined = [section for section in sections if section[0].find("COMBINED GROUPS")]
    if combined:
        reading.set_population([mean_and_sd(combined[-1])])
        reading.population_assumed = (
            f"{file.path} has several groups, and the population is that of all of them together"
        )
    elif grouped := file.where(r"^[\s*]*GROUP:?\s+([2-9]|\d\d)\b|GROUP MEANS AND SDS"):
        reading.population_open = f"{file.lines[grouped[0]].place}: the file has several groups"
    else:
        reading.set_population([mean_and_sd(section) for section in sections])
