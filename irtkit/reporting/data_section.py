"""A report's Data section: the responses, and what was dropped from them."""

import numpy as np
import pandas as pd

from irtkit.diagnostics.item_statistics import item_statistics
from irtkit.diagnostics.shared.members import member_responses_of
from irtkit.fits.source import Source
from irtkit.reporting.document import Section, Table
from irtkit.responses.derive import parts_of
from irtkit.responses.names import item_index
from irtkit.support.errors import InputError, listing, silenced
from irtkit.support.notes import AboutData


def data_section(source: Source, is_workbook: bool, before_repair: Source | None) -> Section:
    """Build the description of the responses, and of what was dropped from them.

    A repair leaves out the whole of a dependent set that somebody answered only in part. So the
    responses are counted as they were `before_repair`, if that is known.
    """
    counted = before_repair or source
    facts = _data_facts(counted, _number_of_items(source, is_workbook))
    tables = [_response_counts(counted, is_workbook), *_classical_statistics(source, is_workbook)]
    notes = _data_notes(source) or ["No row, item or category was dropped."]
    return Section("Data", facts=facts, tables=tables, notes=notes)


def _number_of_items(source: Source, is_workbook: bool) -> str:
    """Return the number of items as text, with the number that is left if testlets count as one."""
    responses = source.responses
    n_columns = len(parts_of(responses.coding_by_name))
    n_items = len(member_responses_of(responses)[0].names)
    as_testlets = f", or {n_items:,} with each testlet as one" if n_items < n_columns else ""
    return f"{n_items:,}" if is_workbook else f"{n_columns:,}{as_testlets}"


def _data_facts(source: Source, number_of_items: str) -> dict[str, str]:
    """Count the rows, people and missing responses.

    Items that a repair split or joined as a dependent set are counted as they were before it.
    """
    responses = source.responses
    original = member_responses_of(responses)[0]
    is_answered = original.categories >= 0  # [item, row]
    mean_people_per_item = np.mean([of_item @ responses.freq for of_item in is_answered])
    n_complete = responses.freq[is_answered.all(axis=0)].sum()
    missing_share = 1 - mean_people_per_item / max(responses.n, 1)
    return {
        "Rows": f"{len(responses.index):,}",
        "People with any response": f"{responses.n:,}",
        "People with every response": f"{n_complete:,.0f}",
        "Items": number_of_items,
        "Missing responses": f"{missing_share:.1%}",
    }


def _response_counts(source: Source, is_workbook: bool) -> Table:
    """Tabulate, by item, the people who answered it and who gave each response code."""
    responses = source.responses if is_workbook else member_responses_of(source.responses)[0]
    counts = responses.category_counts(responses.freq)  # [item, category]
    rows = []
    for coding, item_counts in zip(responses.codings, counts, strict=True):
        row = {}
        for code in coding.original_order:
            row[f"code {code}"] = int(item_counts[coding.codes.index(code)])
        rows.append(row)
    by_code = pd.DataFrame(rows, item_index(responses.names)).astype("Int64")
    codes = {code for coding in responses.codings for code in coding.codes}
    if all(isinstance(code, int) for code in codes):
        by_code = by_code[[f"code {code}" for code in sorted(codes)]]
    label_of = {item.name: item.label for item in source.items.items}
    labels = [label_of.get(name, "") for name in responses.names]
    n_answered = counts.sum(axis=1).astype(np.int64)
    totals = {"label": labels, "answered": n_answered, "missing": responses.n - n_answered}
    table = pd.concat([pd.DataFrame(totals, by_code.index), by_code], axis=1)
    return Table("People who gave each response", table)


def _data_notes(source: Source) -> list[str]:
    """Collect the notes on how the data were read, and on people or items left out."""
    notes = list(source.responses.notes)
    if source.fit:
        notes += [note for note in source.fit.notes if isinstance(note, AboutData)]
    reversed_items = [item.name for item in source.items.items if item.coding.reverse]
    if reversed_items and not source.fit:
        notes.append(f"Scored in reverse: {listing(reversed_items, 60)}.")
    notes += [f"{name}: {note}." for name, note in source.item_notes.items() if note]
    return notes


def _classical_statistics(source: Source, is_workbook: bool) -> list[Table]:
    """Return the table of `item_statistics`, or no table if the data do not allow it."""
    data, keywords = member_responses_of(source.responses)[0].as_data()
    try:
        # No warning is needed, since the caption and the column n tell who was left out.
        with silenced():
            table = item_statistics(data, **keywords)
    except InputError:
        return []
    if not is_workbook:
        table = table.loc[:, :"alpha_without"]
    return [Table("Classical statistics, of the people who answered every item", table)]
