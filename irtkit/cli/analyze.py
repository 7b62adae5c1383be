"""``irtkit analyze``."""

import sys
import textwrap
from argparse import Namespace
from collections.abc import Hashable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

import irtkit as irt
from irtkit.bootstrap.plan import Bootstrap
from irtkit.cli.inputs import (
    EXAMPLES,
    PARAMETER_FLAGS,
    given,
    read_data,
    read_model,
    refuse,
    refuse_overwriting,
    response_keywords,
)
from irtkit.cli.messages import printed, with_flags
from irtkit.diagnostics.registry import TESTS
from irtkit.fits.record import FitRecord
from irtkit.io.csv_text import csv_text
from irtkit.reporting.analysis import REPLICATES, Analysis, analyse
from irtkit.reporting.api import TITLE, WRITERS, checked_path, write_reports
from irtkit.reporting.attention import FURTHER_NOTE, FURTHER_TITLE, further_sentences, sentences
from irtkit.reporting.irtfit_tables import SUFFIXES, WITH_TABLES, irtfit_tables
from irtkit.reporting.overview import advice, headline
from irtkit.responses.columns import as_code, as_codes
from irtkit.responses.keywords import Keywords
from irtkit.responses.names import Names
from irtkit.responses.subscales import read_subscales, refuse_incomparable
from irtkit.support.errors import InputError, counted, listing, warn
from irtkit.support.faces import unwrap
from irtkit.support.files import check_writable, write_for_user

# With the lines on what was written and a few warnings, that makes 60.
_MOST_LINES, _WIDTH = 48, 100
_MARGINAL_FLAGS = ("link", "population", "factors", "weights")
_REPAIR_FLAGS = {
    "recode": "recode",
    "testlet": "testlets",
    "split": "split",
    "dependence": "dependence",
}


def run(options: Namespace) -> Iterator[str]:
    """What to print, as it becomes known."""
    _check_outputs(options)
    data, reading = read_data(options), response_keywords(options)
    scales = _scales(options, data)
    source: irt.Fit | irt.Model
    halves, brief = False, bool(options.out) and sys.stdout.isatty() and not options.details
    if options.parameters:
        refuse(
            options,
            (*_MARGINAL_FLAGS, *_REPAIR_FLAGS, "empty_scores"),
            "not for --parameters, which fits nothing.",
        )
        source, tested = read_model(options, data), data
    else:
        refuse(options, PARAMETER_FLAGS, "only for --parameters.")
        source, tested, reading = _fit(options, data, reading, scales), None, {}
        halves, scales = not scales, scales or _halves(options, unwrap(source))
    if not brief:
        yield printed(source)
    n = REPLICATES if options.bootstrap is None else options.bootstrap
    analysis = analyse(
        source,
        tested,
        Keywords(**reading, group=_groups(options, data)),
        Bootstrap.of(n, options.seed, options.refit, None, not options.quiet),
        usual_replicates=options.bootstrap is None,
        tests=options.tests,
        scales=scales or None,
        method=options.method,
        metric=options.metric,
        prior=options.prior,
        halves=halves,
        options={
            name: {
                key: v for key, flag in test.flags.items() for v in given(options, flag).values()
            }
            for name, test in TESTS.items()
        },
    )
    _warn_of_idle_flags(options, analysis)
    failed = {k: why for k, why in analysis.skipped.items() if options.tests or analysis.options[k]}
    for name in analysis.skipped.keys() - failed.keys():
        warn(f"{name} was not done. {analysis.skipped[name]}")
    settings = {"Command": options.line, **analysis.settings}
    analysis = replace(analysis, settings=settings, notices=list(map(with_flags, options.notices)))
    yield from [_in_brief(analysis)] if brief else _printed(analysis)
    reports = [path for path in options.out if path.suffix.lower() in WRITERS]
    write_reports(analysis, reports, options.form, options.title)
    others = (own for path in options.out if path not in reports for own in _write(analysis, path))
    if written := [*reports, *others]:
        yield f"Written: {listing(written, 30)}"
    if failed:
        raise InputError(" ".join(f"{name} was not done. {why}" for name, why in failed.items()))


def _check_outputs(options: Namespace) -> None:
    paths = []
    for path in options.out:
        if _is_stem(path):
            paths += [_table_path(path, suffix) for suffix in SUFFIXES]
        else:
            paths.append(path if path.suffix.lower() == ".json" else checked_path(path))
    for path in paths:
        check_writable(path)
    refuse_overwriting(options, paths)


def _is_stem(path: Path) -> bool:
    return bool(path.name) and path.suffix.lower() in ("", ".csv")


def _table_path(stem: Path, suffix: str) -> Path:
    return stem.with_name(f"{stem.stem}{suffix}.csv")


def _column(data: pd.DataFrame, name: str) -> int:
    return Names(list(data.columns), "--group", "columns").one(name)


def _groups(options: Namespace, data: pd.DataFrame) -> pd.Series | None:
    if options.group is None:
        return None
    group = data.iloc[:, _column(data, options.group)]
    if (coded := group.map(as_code).isin(as_codes(options.missing or []))).any():
        rows = counted(coded.sum(), "row")
        warn(f"In {rows}, {group.name} has a code of --missing, and so no group.")
    return group.mask(coded).convert_dtypes() if group.dtype.kind in "if" else group.mask(coded)


def _scales(options: Namespace, data: pd.DataFrame) -> dict[Hashable, list[Hashable]]:
    if not options.scale:
        usual = EXAMPLES[options.example][1] if options.example and not options.items else {}
        return {name: list(data.filter(regex=p).columns) for name, p in usual.items()}
    columns = list(data.columns)
    scales = read_subscales(dict(options.scale), columns, "--scale")
    if len(scales) < max(2, len(options.scale)) or min(map(len, scales.values())) < 2:
        raise InputError(
            "Give --scale twice or more, each with its own name and two or more items."
        )
    refuse_incomparable(scales, "--scale")
    chosen = {columns[k] for k in Names(columns, "--items", "columns").select(options.items)}
    if outside := [name for scale in scales.values() for name in scale if name not in chosen]:
        raise InputError(f"--scale names {listing(outside)}: add them to --items.")
    return scales


def _fit(
    options: Namespace,
    data: pd.DataFrame,
    reading: dict[str, Any],
    scales: dict[Hashable, list[Hashable]],
) -> irt.Fit:
    if options.items is None:
        in_scales = {name for scale in scales.values() for name in scale}
        group = options.group and data.columns[_column(data, options.group)]
        items = [n for n in data.columns if (n in in_scales or not scales) and n != group]
        reading = reading | {"items": items}
    marginal = given(options, *_MARGINAL_FLAGS)
    rasch = (options.model or "pcm").lower() in ("pcm", "rasch", "rsm", "di1p")
    estimator = options.estimator or ("cml" if rasch and not marginal else "mml")
    if estimator != "cml":
        refuse(options, ("empty_scores", "dependence"), "only for --estimator cml.")
    for flag, values in given(options, *_REPAIR_FLAGS).items():
        if flag != "dependence" and len(dict(values)) < len(values):
            raise InputError(f"--{flag} is given twice for the same name. Give it once.")
        reading = reading | {_REPAIR_FLAGS[flag]: values if flag == "dependence" else dict(values)}
    if estimator == "mml":
        return irt.fit_mml(data, options.model, drop_constant=True, **marginal, **reading)
    refuse(options, _MARGINAL_FLAGS, "only for --estimator mml.")
    if estimator == "jml":
        return irt.fit_jml(data, options.model or "pcm", **reading)
    return irt.fit_cml(
        data,
        options.model or "pcm",
        drop_constant=True,
        **given(options, "empty_scores"),
        **reading,
    )


def _halves(options: Namespace, fit: FitRecord) -> dict[Hashable, list[Hashable]]:
    own = fit.responses.coding_by_name
    names = list(
        dict.fromkeys(coding.origin.name if coding.origin else name for name, coding in own.items())
    )
    wanted = any(TESTS[name].needs == "scales" for name in options.tests or ())
    if len(names) < 4 or not (wanted or fit.model.estimator == "cml"):
        return {}
    return {"first half": names[: len(names) // 2], "second half": names[len(names) // 2 :]}


def _warn_of_idle_flags(options: Namespace, analysis: Analysis) -> None:
    flags = {
        name: [*test.flags.values(), *([test.needs.removesuffix("s")] if test.needs else [])]
        for name, test in TESTS.items()
    }
    idle = {flag: name for name, own in flags.items() for flag in own}
    pages = [path for path in options.out if path.suffix.lower() in WRITERS]
    if not pages and (options.form, options.title) != ("short", TITLE):
        warn("--form and --title had no effect. Add a report, such as --out report.html.")
    used = {"method", *(flag for name in analysis.options for flag in flags[name])}
    used |= {"group"} if analysis.source.model.has_groups else set()
    for flag in given(options, *(flag for flag in idle if flag not in used)):
        name = "not-estimated" if flag == "estimated" else flag.replace("_", "-")
        warn(f"--{name} had no effect on the tests. Add {idle[flag]} to --tests.")


def _printed(analysis: Analysis) -> Iterator[str]:
    for name in analysis.options:
        test, scales = TESTS[name], analysis.context.scales
        if name in analysis.skipped:
            yield f"{test.title}: not done. {with_flags(analysis.skipped[name])}"
        elif not isinstance(result := analysis.results[name], pd.DataFrame):
            key = [f"{label}: {listing(scale, 6)}" for label, scale in scales.items()]
            subscales = ["", "Subscales (choose them with --scale)", *key]
            subscales += [
                "Nobody chose these, so the test makes no finding."
            ] * analysis.context.halves
            yield "\n".join([printed(result), *(subscales if test.needs == "scales" else ())])
    if further := further_sentences(analysis):
        yield printed(irt.Summary(FURTHER_TITLE, notes=[*further, FURTHER_NOTE]))
    if analysis.options:
        yield _summary(analysis)
        yield _attention(analysis)


def _summary(analysis: Analysis) -> str:
    lines = ["Summary", "=======", *textwrap.wrap(headline(analysis), _WIDTH), ""]
    for own in analysis.requirements:
        start = f"{own.name:<16}{own.verdict:<12}"
        lines += textwrap.wrap(
            with_flags(own.evidence),
            _WIDTH,
            initial_indent=start,
            subsequent_indent=" " * len(start),
        )
    return "\n".join(lines)


def _attention(analysis: Analysis) -> str:
    return printed(
        irt.Summary("What needs attention", notes=sentences(analysis) + advice(analysis))
    )


def _in_brief(analysis: Analysis) -> str:
    source = analysis.source
    title = f"{source.face.summary().title}: {counted(source.responses.n, 'person', 'people')}"
    lines = "\n\n".join([title, _summary(analysis), _attention(analysis)]).splitlines()
    if len(lines) > _MOST_LINES:
        starts = [k for k, line in enumerate(lines[:_MOST_LINES]) if line.startswith("- ")]
        lines = [*lines[: max(starts, default=_MOST_LINES - 1)], "- And more."]
    return "\n".join([*lines, "", "Add --details to print the estimates and every test."])


def _write(analysis: Analysis, path: Path) -> list[Path]:
    """The saved model, or IRTFIT's tables."""
    if not _is_stem(path):
        face = analysis.source.face
        (face.model if isinstance(face, irt.Fit) else face).save(path)
        return [path]
    if not (
        tables := irtfit_tables(
            *(own for own in analysis.results.values() if isinstance(own, WITH_TABLES))
        )
    ):
        raise InputError(
            f"--out {path} is for the tables of sum_score_fit, pseudocount_fit and "
            "local_dependence, and none of them was done. Add one to --tests."
        )
    for suffix, table in tables.items():
        write_for_user(_table_path(path, suffix), csv_text(table).encode())
    others = [_table_path(path, suffix) for suffix in SUFFIXES if suffix not in tables]
    if stale := [own for own in others if own.exists()]:
        warn(f"From an earlier run, and not part of this one: {listing(stale)}.")
    return [_table_path(path, suffix) for suffix in tables]
