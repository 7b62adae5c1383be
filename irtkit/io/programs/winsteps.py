"""Read Rasch items from WINSTEPS's item file, its structure file and its printed tables.

In WINSTEPS's terms, an item's location is its "measure", its row in the item file is an "entry",
its categories with their thresholds are a "structure", and the items that share a structure are a
"grouping". In grouping 0, each item has a structure of its own. The model is

    log P(k) / P(k − 1) = θ − (measure + threshold_k)

There are three ways to get the items:

- An item file (IFILE) with a structure file (SFILE) gives the measures and the thresholds.
- Printed tables of category structure give their sums, if each grouping is a single item.
- An item file alone gives the measures, which is enough for binary items.

`winsteps_items` and `winsteps_structure` parse the files. This module joins them, and checks that
the measures are logits, since WINSTEPS can rescale them with USCALE.
"""

from collections import Counter
from dataclasses import replace
from statistics import median

from irtkit.io.programs.parsed import (
    ParsedFile,
    UserOptions,
    item_from_thresholds,
    no_population_warning,
)
from irtkit.io.programs.printout import USE_WHOLE_FILE, Line, Printout, matching_lines
from irtkit.io.programs.winsteps_items import HEADER, Entry, read_entries, units_per_logit
from irtkit.io.programs.winsteps_structure import (
    PRINTED_HEADING,
    USE_SAVED_FILES,
    Structure,
    read_printed_structures,
    read_structure_file,
)
from irtkit.models.bank import Item
from irtkit.models.catalogue import BINARY
from irtkit.responses.levels import Coding
from irtkit.support.errors import listing

SIGNATURE = rf"{HEADER}|{PRINTED_HEADING}|^[\s;]*STRUCTURE.*ANCHOR FILE|\|\s*NUMBER\s+SCORE\s+COUNT"

_GIVE_STRUCTURE = "Give its structure file (SFILE) as structure=."


def read(file: Printout, options: UserOptions) -> ParsedFile:
    """Read an item file or printed tables, with the population from any table of people."""
    parsed = ParsedFile([], population_warning=no_population_warning("WINSTEPS"))
    entries = read_entries(file, parsed.notes) if file.positions(HEADER) else []
    if entries and options.structure:
        structures = read_structure_file(Printout.read(options.structure, options.encoding))
        parsed.items = _items_with_structures(entries, structures, parsed.notes)
    elif not options.structure and file.positions(PRINTED_HEADING):
        parsed.items = _items_from_printed_tables(file, entries)
    elif entries:
        parsed.items = _binary_items(entries, options, parsed.notes)
    else:
        raise file.lines[0].error("the file has no table headed ENTRY MEASURE", USE_SAVED_FILES)
    _check_logits(file, entries, parsed.items, options)
    parsed.set_population(_person_means_and_sds(file))
    return parsed


def _make_item(
    line: Line, name: str, structure: Structure, measure: float, shares_structure: bool
) -> Item:
    """Return a Rasch item, whose codes are the structure's category numbers."""
    thresholds = [measure + threshold for threshold in structure.thresholds]
    if len(thresholds) == 1:
        model = "1pl"
    elif shares_structure:
        model = "rsm"
    else:
        model = "pcm"
    item = item_from_thresholds(line, name, model, 1.0, thresholds)
    return replace(item, coding=Coding(tuple(structure.codes)))


def _items_from_printed_tables(file: Printout, entries: list[Entry]) -> list[Item]:
    """Return an item for each printed structure, whose thresholds already include its measure."""
    printed = read_printed_structures(file)
    printed_numbers = {number for number, _, _ in printed}
    for entry in entries:
        if entry.number not in printed_numbers:
            raise entry.line.error(
                f"item {entry.name!r} has no category structure", USE_SAVED_FILES
            )
    return [
        _make_item(structure.line, name, structure, measure=0, shares_structure=False)
        for _, name, structure in printed
    ]


def _items_with_structures(
    entries: list[Entry], structures: dict[int | None, Structure], notes: list[str]
) -> list[Item]:
    """Join the item file with the structure file, and check that they come from the same run."""
    keys = [_structure_key(entry, entries, structures) for entry in entries]
    n_items_by_key = Counter(keys)
    items = []
    for entry, key in zip(entries, keys, strict=True):
        structure = structures[key]
        highest_code = structure.codes[-1]
        if entry.mean_score is not None and entry.mean_score > highest_code:
            raise entry.line.error(
                f"item {entry.name!r} has a mean score above its top category, {highest_code}",
                "Give the structure file of the same run.",
            )
        measure = entry.numbers["MEASURE"]
        shares_structure = n_items_by_key[key] > 1
        items.append(_make_item(entry.line, entry.name, structure, measure, shares_structure))
    with_gaps = [item.name for item in items if item.coding.lowest is None]
    if with_gaps:
        notes.append(
            f"The structure file skips categories of {listing(with_gaps)}, and so does irtkit."
        )
    # Thresholds for a later entry than the last one suggest that the item file is cut short.
    last_entry = max(entry.number for entry in entries)
    later_entries = [
        key
        for key, structure in structures.items()
        if key and key > last_entry and structure.thresholds
    ]
    if later_entries:
        raise entries[-1].line.error(
            "the measured items end here, but the structure file has entry "
            f"{listing(later_entries)}",
            f"{USE_WHOLE_FILE} If those items were deleted, remove their thresholds.",
        )
    return items


def _structure_key(
    entry: Entry, entries: list[Entry], structures: dict[int | None, Structure]
) -> int | None:
    """Return the key in `structures` under which an item's thresholds are listed.

    The structure file lists a grouping under the entry number of one of its items. The key is None
    if the file has one structure for all items.
    """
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


def _binary_items(entries: list[Entry], options: UserOptions, notes: list[str]) -> list[Item]:
    """Return the items of an item file that comes without thresholds, as binary Rasch items.

    An item file does not count categories, but a mean score above 1 or a small standard error can
    show that there are more than two. If the user names a binary model, the errors are not checked
    and the codes may be 1 and 2.
    """
    if options.model not in (None, *BINARY):
        raise entries[0].line.error("an item file holds no thresholds", _GIVE_STRUCTURE)
    means = [entry.mean_score for entry in entries if entry.mean_score is not None]
    coded_from_one = options.model is not None and all(1 <= mean <= 2 for mean in means)
    for entry in entries:
        mean_is_too_high = (entry.mean_score or 0) > 1 and not coded_from_one
        if mean_is_too_high or (options.model is None and _is_too_precise_for_binary(entry)):
            raise entry.line.error(
                f"item {entry.name!r} is not scored 0 and 1, and an item file holds no thresholds",
                f"{_GIVE_STRUCTURE} If all items have two categories, pass model='rasch'.",
            )
    if options.model is None:
        notes.append(
            "A WINSTEPS item file does not count categories, and its items were read as binary. "
            "Confirm this with model='rasch', or give the structure file as structure=."
        )
    return [
        item_from_thresholds(entry.line, entry.name, "1pl", 1.0, [entry.numbers["MEASURE"]])
        for entry in entries
    ]


def _is_too_precise_for_binary(entry: Entry) -> bool:
    """Return whether an item's standard error is clearly below the least that a binary item has.

    The standard error is 1 / √information, so for a binary item S.E.² × `max_binary_information` is
    at least 1. The test allows 0.005 for the rounding of S.E., and a margin of 10%.
    """
    max_information = entry.max_binary_information
    numbers = entry.numbers
    # The bound holds in logits, which RMSR confirms, and at the estimate, so not for anchors.
    is_estimated = numbers.get("STATUS") == 1
    if max_information is None or not {"ERROR", "RMSR"} <= set(numbers) or not is_estimated:
        return False
    return (numbers["ERROR"] + 0.005) ** 2 * max_information < 0.9


def _check_logits(
    file: Printout, entries: list[Entry], items: list[Item], options: UserOptions
) -> None:
    """Refuse measures that are not logits.

    A printed USCALE must be 1. And unless the user gives D, the estimate of USCALE must lie between
    0.75 and 2.5, and the median absolute location of the items must be at most 10.
    """
    remedy = "Run WINSTEPS with USCALE=1 and UMEAN=0."
    for line, match in file.matches(r"\bUSCALE\s*=\s*(-?[\d.]+)"):
        if line.number(match[1]) != 1:
            raise line.error(f"the measures are not logits, as USCALE={match[1]}", remedy)
    uscale = units_per_logit(entries)
    if uscale is None:
        uscale = _units_per_logit_from_binary_items(entries, items)
    # An item's last intercept is minus the sum of its thresholds.
    median_abs_location = median(abs(item.intercepts[-1]) / item.max_score for item in items)
    if options.D is None and (median_abs_location > 10 or not 0.75 < uscale < 2.5):
        line = entries[0].line if entries else file.lines[0]
        raise line.error(
            "the measures or their errors do not look like logits, as if rescaled with USCALE",
            f"{remedy} If they are logits, pass D=1.",
        )


def _units_per_logit_from_binary_items(entries: list[Entry], items: list[Item]) -> float:
    """Return a rough estimate of USCALE, at least 1, for a file without RMSR or infit.

    In logits, binary items' standard errors are seldom over twice the least that their scores
    allow. The estimate is the median of that ratio, divided by 1.6.
    """
    ratios = []
    for entry, item in zip(entries, items, strict=False):
        max_information = entry.max_binary_information
        if item.max_score == 1 and max_information:
            ratios.append(entry.numbers.get("ERROR", 0) * max_information**0.5 / 1.6)
    return max(1, median(ratios)) if ratios else 1


def _person_means_and_sds(file: Printout) -> list[tuple[Line, float, float]]:
    """Return the heading, and the mean and SD of MEASURE, of each table of person statistics."""
    summary_row = r"^\s*\|\s*(MEAN|S\.D\.|P\.SD)\s+\S+\s+\S+\s+(\S+)\s+\S"
    populations = []
    for heading, *lines in file.sections(r"\w STATISTICS:"):
        if not heading.find(r"\bPERSONS? STATISTICS:"):
            continue
        moments: dict[str, float] = {}
        for line, match in matching_lines(lines, summary_row):
            moment = "mean" if match[1].upper() == "MEAN" else "sd"
            moments.setdefault(moment, line.number(match[2]))
        # The header confirms that MEASURE is the third number in those rows.
        has_header = any(line.find(r"\|\s*NUMBER\s+SCORE\s+COUNT\s+MEASURE") for line in lines)
        if len(moments) < 2 or not has_header:
            last_line = lines[-1] if lines else heading
            raise last_line.error("the person table lacks its header, MEAN or S.D.")
        populations.append((heading, moments["mean"], moments["sd"]))
    return populations
