"""The files that ``irtkit analyze`` writes: reports, saved models and IRTFIT's tables.

The suffix of each --out says what it is: a report, the saved model (.json), or the stem of the
names of IRTFIT's tables (.csv or none). With --repair and several scales, each scale has its own
model and tables, whose names end in the scale's.
"""

import re
from argparse import Namespace
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path

import irtkit as irt
from irtkit.cli.inputs import (
    refuse_overwriting,
)
from irtkit.io.csv_text import csv_text
from irtkit.reporting.analysis import ModelAnalysis
from irtkit.reporting.api import WRITERS, checked_path, write_reports
from irtkit.reporting.document import Document
from irtkit.reporting.irtfit_tables import RESULTS_WITH_TABLES, TABLE_SUFFIXES, irtfit_tables
from irtkit.support.errors import InputError, listing, warn
from irtkit.support.files import check_writable, write_for_user


def check_outputs(options: Namespace) -> None:
    """Check that every output can be written and replaces no input, before the long analysis."""
    paths = []
    for path in options.out:
        if _is_table_stem(path):
            paths += [_table_path(path, suffix) for suffix in TABLE_SUFFIXES]
        elif path.suffix.lower() == ".json":
            paths.append(path)
        else:
            paths.append(checked_path(path))
    for path in paths:
        check_writable(path)
    refuse_overwriting(options, paths)


def _is_table_stem(path: Path) -> bool:
    """Return whether this --out asks for IRTFIT's tables, as "run" and "run.csv" do."""
    return bool(path.name) and path.suffix.lower() in ("", ".csv")


def _table_path(stem: Path, suffix: str) -> Path:
    """Return the path of one of IRTFIT's tables: "run" and "_fit" give "run_fit.csv"."""
    return stem.with_name(f"{stem.stem}{suffix}.csv")


def report_paths(options: Namespace) -> list[Path]:
    return [path for path in options.out if path.suffix.lower() in WRITERS]


def write_files(
    options: Namespace,
    build: Callable[[str, bool, str], Document],
    analyses: Mapping[Hashable, ModelAnalysis],
) -> list[Path]:
    """Write everything that --out asks for, the reports first, and return the files' paths."""
    reports = report_paths(options)
    write_reports(build, reports, options.form, options.title)
    written = list(reports)
    for given in options.out:
        if given in reports:
            continue
        for path, analysis in zip(_by_scale(given, list(analyses)), analyses.values(), strict=True):
            if _is_table_stem(path):
                refuse_overwriting(options, [_table_path(path, end) for end in TABLE_SUFFIXES])
                written += _write_irtfit_tables(analysis, path)
            else:
                refuse_overwriting(options, [path])
                face = analysis.source.face
                (face.model if isinstance(face, irt.Fit) else face).save(path)
                written.append(path)
    return written


def _by_scale(path: Path, scales: list[Hashable]) -> list[Path]:
    """Return a path for each scale: "model.json" gives "model_pain.json" if there are several."""
    if len(scales) == 1:
        return [path]
    labels = [re.sub(r"[^\w-]+", "_", str(name)) for name in scales]
    if len({label.casefold() for label in labels}) < len(labels):
        labels = [f"{number}_{label}" for number, label in enumerate(labels, 1)]
    return [path.with_name(f"{path.stem}_{label}{path.suffix}") for label in labels]


def _write_irtfit_tables(analysis: ModelAnalysis, stem: Path) -> list[Path]:
    """Write those of IRTFIT's tables whose tests were run, and return their paths."""
    results = [
        result for result in analysis.results.values() if isinstance(result, RESULTS_WITH_TABLES)
    ]
    tables = irtfit_tables(*results)
    if not tables:
        raise InputError(
            f"--out {stem} is for the tables of sum_score_fit, pseudocount_fit and "
            "local_dependence, and none of them was done. Add one to --tests."
        )
    for suffix, table in tables.items():
        write_for_user(_table_path(stem, suffix), csv_text(table).encode())
    not_written = [_table_path(stem, suffix) for suffix in TABLE_SUFFIXES if suffix not in tables]
    stale = [path for path in not_written if path.exists()]
    if stale:
        warn(
            f"These files are from an earlier run, and are not part of this one: {listing(stale)}."
        )
    return [_table_path(stem, suffix) for suffix in tables]
