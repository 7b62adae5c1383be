"""WINSTEPS: items from its item file, its structure file and its printed tables."""

from collections import Counter
from dataclasses import replace
from statistics import median

from irtkit.io.programs.printout import WHOLE_FILE, Line, Printout
from irtkit.io.programs.reading import Hints, Reading, from_thresholds, no_population
from irtkit.io.programs.winsteps_items import HEADER, Entry, read_entries, units_per_logit
from irtkit.io.programs.winsteps_structure import (
    PRINTED,
    USE_FILES,
    Structure,
    read_printed,
    read_saved,
)
from irtkit.models.bank import Item
from irtkit.models.catalogue import BINARY
from irtkit.responses.levels import Coding
from irtkit.support.errors import listing

SIGNATURE = rf"{HEADER}|{PRINTED}|^[\s;]*STRUCTURE.*ANCHOR FILE|\|\s*NUMBER\s+SCORE\s+COUNT"

_GIVE_STRUCTURE = "Give its structure file (SFILE) as structure=."


def read(file: Printout, hints: Hints) -> Reading:
    reading = Reading([], population_assumed=no_population("WINSTEPS"))
    entries = read_entries(file, reading.notes) if file.where(HEADER) else []
    if entries and hints.structure:
        structures = read_saved(Printout.read(hints.structure, hints.encoding))
        reading.items = _with_structures(entries, structures, reading.notes)
    elif not hints.structure and file.where(PRINTED):
        reading.items = _from_printed(file, entries)
    elif entries:
        reading.items = _binary(entries, hints, reading.notes)
    else:
        raise file.lines[0].error("the file has no table headed ENTRY MEASURE", USE_FILES)
    _check_logits(file, entries, reading.items, hints)
    reading.set_population(_people(file))
    return reading


def _item(line: Line, name: str, structure: Structure, measure: float, shared: bool) -> Item:
    thresholds = [measure + threshold for threshold in structure.thresholds]
    model = "1pl" if len(thresholds) == 1 else "rsm" if shared else "pcm"
    item = from_thresholds(line, name, model, 1.0, thresholds)
    return replace(item, coding=Coding(tuple(structure.codes)))


def _from_printed(file: Printout, entries: list[Entry]) -> list[Item]:
    printed = read_printed(file)
    numbers = {number for number, _, _ in printed}
    for entry in entries:
        if entry.number not in numbers:
            raise entry.line.error(f"item {entry.name!r} has no category structure", USE_FILES)
    return [_item(structure.line, name, structure, 0, False) for _, name, structure in printed]


def _with_structures(
    entries: list[Entry], structures: dict[int | None, Structure], notes: list[str]
) -> list[Item]:
    keys = [_structure_key(entry, entries, structures) for entry in entries]
    users, items = Counter(keys), []
    for entry, key in zip(entries, keys, strict=True):
        codes, mean = structures[key].codes, entry.mean_score
        if mean is not None and mean > codes[-1]:
            raise entry.line.error(
                f"item {entry.name!r} has a mean score above its top category, {codes[-1]}",
                "Give the structure file of the same run.",
            )
        measure = entry.numbers["MEASURE"]
        items.append(_item(entry.line, entry.name, structures[key], measure, users[key] > 1))
    if gaps := [item.name for item in items if item.coding.lowest is None]:
        notes.append(f"The structure file skips categories of {listing(gaps)}, and so does irtkit.")
    last = max(entry.number for entry in entries)
    if spare := [key for key, s in structures.items() if key and key > last and s.thresholds]:
        raise entries[-1].line.error(
            f"the measured items end here, but the structure file has entry {listing(spare)}",
            f"{WHOLE_FILE} If those items were deleted, remove their thresholds.",
        )
    return items


def _structure_key(
    entry: Entry, entries: list[Entry], structures: dict[int | None, Structure]
) -> int | None:
    """The structure file lists a grouping under one of its items; in grouping 0 each is alone."""
    grouping = entry.cells.get("GROUPING")
    if None in structures:
        groupings = {other.cells.get("GROUPING") for other in entries}
        if len(entries) > 1 and (len(groupings) > 1 or grouping == "0"):
            raise structures[None].line.error(
                "this is one structure for all items, but they are in several groupings",
                "Give the structure file of the same run.",
            )
        return None
    if entry.number in structures:
        return entry.number
    if grouping not in (None, "0"):
        for other in entries:
            if other.number in structures and other.cells.get("GROUPING") == grouping:
                return other.number
    raise entry.line.error(
        f"the structure file has no thresholds for item {entry.name!r} (entry {entry.number})",
        "Give the whole structure file of the same run, and an item file with its groupings.",
    )


def _binary(entries: list[Entry], hints: Hints, notes: list[str]) -> list[Item]:
    """An item file does not count categories, but its scores and errors can rule out two."""
    if hints.model not in (None, *BINARY):
        raise entries[0].line.error("an item file holds no thresholds", _GIVE_STRUCTURE)
    means = [mean for entry in entries if (mean := entry.mean_score) is not None]
    coded_from_one = hints.model is not None and all(1 <= mean <= 2 for mean in means)
    for entry in entries:
        too_high = (entry.mean_score or 0) > 1 and not coded_from_one
        if too_high or (hints.model is None and _too_precise(entry)):
            raise entry.line.error(
                f"item {entry.name!r} is not scored 0 and 1, and an item file holds no thresholds",
                f"{_GIVE_STRUCTURE} If all items have two categories, pass model='rasch'.",
            )
    if hints.model is None:
        notes.append(
            "A WINSTEPS item file does not count categories, and its items were read as binary. "
            "Confirm this with model='rasch', or give the structure file as structure=."
        )
    return [from_thresholds(e.line, e.name, "1pl", 1.0, [e.numbers["MEASURE"]]) for e in entries]


def _too_precise(entry: Entry) -> bool:
    most, numbers = entry.binary_variance, entry.numbers
    # The bound holds in logits, which RMSR confirms, and at the estimate, so not for anchors.
    if most is None or not {"ERROR", "RMSR"} <= set(numbers) or numbers.get("STATUS") != 1:
        return False
    return (numbers["ERROR"] + 0.005) ** 2 * most < 0.9


def _check_logits(file: Printout, entries: list[Entry], items: list[Item], hints: Hints) -> None:
    remedy = "Run WINSTEPS with USCALE=1 and UMEAN=0."
    for line, match in file.matches(r"\bUSCALE\s*=\s*(-?[\d.]+)"):
        if line.number(match[1]) != 1:
            raise line.error(f"the measures are not logits, as USCALE={match[1]}", remedy)
    units = units_per_logit(entries)
    if units is None:
        # Binary items' errors are seldom over twice the least that their scores allow.
        pairs = zip(entries, items, strict=False)
        bounds = [(e, e.binary_variance) for e, item in pairs if item.max_score == 1]
        ratios = [e.numbers.get("ERROR", 0) * most**0.5 / 1.6 for e, most in bounds if most]
        units = max(1, median(ratios or [1]))
    far_out = median(abs(item.intercepts[-1]) / item.max_score for item in items) > 10
    if hints.D is None and (far_out or not 0.75 < units < 2.5):
        raise (entries[0].line if entries else file.lines[0]).error(
            "the measures or their errors do not look like logits, as if rescaled with USCALE",
            f"{remedy} If they are logits, pass D=1.",
        )


def _people(file: Printout) -> list[tuple[Line, float, float]]:
    """The mean and SD of MEASURE under each table of person statistics."""
    found = []
    for heading, *lines in file.sections(r"\w STATISTICS:"):
        if not heading.find(r"\bPERSONS? STATISTICS:"):
            continue
        moments: dict[bool, float] = {}
        for line in lines:
            if match := line.find(r"^\s*\|\s*(MEAN|S\.D\.|P\.SD)\s+\S+\s+\S+\s+(\S+)\s+\S"):
                moments.setdefault(match[1].upper() == "MEAN", line.number(match[2]))
        in_place = any(line.find(r"\|\s*NUMBER\s+SCORE\s+COUNT\s+MEASURE") for line in lines)
        if len(moments) < 2 or not in_place:
            raise (lines or [heading])[-1].error("the person table lacks its header, MEAN or S.D.")
        found.append((heading, moments[True], moments[False]))
    return found
