"""The command ``irtkit analyze``: fit a model or read one, test it, judge it, and report.

`run` reads the responses, fits all the items (or reads a model from --parameters), and tests that
as `irtkit.report` does. If the search for causes is among the tests, it goes on as `irtkit.analyze`
does: it finds the scales, repairs them, and gives each a verdict. What it tests, scores and saves
is the first fit, or with --repair each final scale.
"""

import sys
from argparse import Namespace
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

import irtkit as irt
from irtkit.bootstrap.plan import Bootstrap
from irtkit.cli import facets
from irtkit.cli.analysis_files import check_outputs, report_paths, write_files
from irtkit.cli.analysis_text import brief_output, first_screen_text, full_output
from irtkit.cli.first_fit import (
    MARGINAL_FLAGS,
    REPAIR_FLAGS,
    fit_model,
    halves_as_subscales,
    subscales,
)
from irtkit.cli.inputs import (
    PARAMETER_FLAGS,
    flag_values,
    group_columns,
    read_data,
    read_model,
    refuse_flags,
    response_keywords,
)
from irtkit.cli.messages import summary_text, with_flags
from irtkit.cli.next_command import next_command
from irtkit.diagnostics.registry import TESTS
from irtkit.diagnostics.verdict.consequences import Limits
from irtkit.diagnostics.verdict.recipe import fixes_the_model
from irtkit.reporting.analysis import (
    DEFAULT_REPLICATES,
    ModelAnalysis,
    analyse,
    read_group,
    with_verdict,
)
from irtkit.reporting.api import (
    DEFAULT_TITLE,
    document_of_model,
)
from irtkit.reporting.exam import Exam
from irtkit.reporting.paper import Paper, analyse_final_fits, describe_final_fits
from irtkit.reporting.regression import regression_in_data, regressions_of_scales
from irtkit.responses.codes import as_code
from irtkit.responses.covariates import clean_covariate
from irtkit.responses.keywords import DESIGN_ARGUMENTS, Keywords
from irtkit.support.errors import InputError, counted, listing, silenced, warn
from irtkit.support.faces import unwrap


def run(options: Namespace) -> Iterator[str]:
    """Run the command, and yield each block of text to print as soon as it is known."""
    if options.facets:
        yield from facets.run(options)
        return
    check_outputs(options)
    limits = Limits.read(options.limits)
    if options.regression is None:
        refuse_flags(options, ("person",), "only for --regression. Add that, or leave this out.")
    data = read_data(options)
    scales = subscales(options, data)
    # Somebody at a terminal who gets the details in a file is shown only the findings.
    brief = bool(options.out) and sys.stdout.isatty() and not options.details

    source: irt.Fit | irt.Model
    if options.parameters:
        refuse_flags(
            options,
            (
                *MARGINAL_FLAGS,
                *DESIGN_ARGUMENTS,
                *REPAIR_FLAGS,
                "empty_scores",
                "routing",
                "repair",
            ),
            "not for --parameters, which fits nothing. Leave out one or the other.",
        )
        source = read_model(options, data)
    else:
        refuse_flags(
            options, PARAMETER_FLAGS, "only for --parameters. Add that, or leave this out."
        )
        source = fit_model(options, data, response_keywords(options), scales)
    if not (brief or options.repair):
        yield summary_text(source)

    exam = Exam(
        None if options.key is None else options.distractors,
        irt.classification(source, options.cut) if options.cut else None,
    )
    analysis = _first_analysis(options, source, data, scales, limits)
    paper = _paper(options, analysis, data)
    tested: Mapping[Hashable, ModelAnalysis]
    tested = paper.finals if paper and options.repair else {None: analysis}
    _warn_of_unused_flags(options, list(tested.values()))
    failures = _failures(options, list(tested.values()))
    notices = [with_flags(notice) for notice in options.notices]
    settings = {"Command": options.command_line, **analysis.settings}
    analysis = replace(analysis, settings=settings, notices=notices)
    if paper:
        paper = replace(
            paper, first=None if options.repair else analysis, notices=notices, exam=exam
        )

    if brief:
        yield brief_output(analysis, paper)
        yield from () if paper else [*exam.opening(), *exam.things_to_do()]
    else:
        yield from map(summary_text, filter(None, [exam.options, exam.classified]))
        for name, each in tested.items():
            if options.repair:
                yield f"The scale {name}, after its repair\n\n{summary_text(each.source.face)}"
            yield from full_output(each)
        if paper:
            yield first_screen_text(paper)
    build = paper.document if paper else partial(document_of_model, analysis, exam)
    written = write_files(options, build, tested)
    lines = [f"Written: {listing(written, 30)}"] if written else []
    if failures:
        yield from lines
        raise InputError(" ".join(failures))
    yield "\n".join([*lines, next_command(options, analysis.study, written)])


def _first_analysis(
    options: Namespace,
    source: irt.Fit | irt.Model,
    data: pd.DataFrame,
    scales: dict[Hashable, list[Hashable]],
    limits: Limits,
) -> ModelAnalysis:
    """Test and judge the model of all the items. With --repair, only the search is needed."""
    # A Fit holds its responses, so they are not passed or read again.
    is_fit = isinstance(source, irt.Fit)
    keywords = Keywords() if is_fit else Keywords(**response_keywords(options))
    keywords, group = read_group(source, keywords, _groups_of_rows(options, data))
    halves = (
        halves_as_subscales(options, unwrap(source))
        if isinstance(source, irt.Fit) and not scales
        else {}
    )
    n_replicates = DEFAULT_REPLICATES if options.bootstrap is None else options.bootstrap
    analysis = analyse(
        source,
        None if is_fit else data,
        keywords,
        Bootstrap.of(
            n_replicates, options.seed, options.refit, executor=None, progress=not options.quiet
        ),
        usual_replicates=options.bootstrap is None,
        tests=["locate_misfit"] if options.repair else options.tests,
        scales=scales or halves or None,
        method=options.method,
        metric=options.metric,
        prior=options.prior,
        limits=limits,
        halves=bool(halves),
        # Its "want" and "do" are a feature of the items' design, and no published subscales.
        scales_only_for_test=options.example == "verbal_aggression" and not options.scale,
        options=_options_by_test(options),
        group=group,
    )
    if options.repair and analysis.skipped:
        raise InputError(f"--repair needs the search for causes. {analysis.runs[0].refusal}")
    analysis = with_verdict(
        analysis,
        data,
        keep_model=fixes_the_model(options.model, options.estimator),
        drop_careless=bool(options.drop_careless),
        keyed=options.key is not None,
    )
    if options.regression is None or analysis.study:
        return analysis
    regression = regression_in_data(
        analysis.source, data, options.regression, options.person, keywords
    )
    return replace(analysis, regression=regression)


def _paper(options: Namespace, analysis: ModelAnalysis, data: pd.DataFrame) -> Paper | None:
    """Return the account of the final scales, or None if no search was run."""
    study = analysis.study
    if study is None:
        return None
    scoring = flag_values(options, "method", "metric", "prior")
    if options.repair:
        finals = analyse_final_fits(
            study, options.tests, options=_options_by_test(options), **scoring
        )
    else:
        # A prior is on the first fit's scale of theta, which the final fits need not share.
        with silenced():  # The first fit has warned of the same.
            finals = describe_final_fits(study, options.method, options.metric)
    regressions = {}
    if options.regression is not None:
        regressions = regressions_of_scales(study, data, options.regression, options.person)
    return Paper(study, finals, regressions, code=options.command_line)


def _failures(options: Namespace, analyses: Sequence[ModelAnalysis]) -> list[str]:
    """Return why tests were not done that the user named or set an option of. Warn of the others.

    They become an error last, so that all the rest is still written.
    """
    failures = []
    for analysis in analyses:
        for test in analysis.runs:
            message = f"{test.key} was not done. {test.refusal}"
            if test.refusal and (options.tests or analysis.options[test.name]):
                failures.append(message)
            elif test.refusal:
                warn(message)
    return list(dict.fromkeys(failures))


def _groups_of_rows(options: Namespace, data: pd.DataFrame) -> pd.Series | pd.DataFrame | None:
    """Return the columns that --group names, with the codes of --missing set to missing."""
    columns = [_cleaned(options, data[name]) for name in group_columns(options, data)]
    if len(columns) < 2:
        return columns[0] if columns else None
    return pd.concat(columns, axis=1)


def _cleaned(options: Namespace, group: pd.Series) -> pd.Series:
    # Here a code for all columns counts even if it fits among the groups, as 0 does beside 1 and 2.
    by_column = isinstance(options.missing, dict)
    cleaned, _ = clean_covariate(
        group, options.missing if by_column else {group.name: options.missing}
    )
    n_coded = cleaned.isna().sum() - group.map(as_code).isna().sum()
    if n_coded:
        warn(
            f"In {counted(n_coded, 'row')}, {group.name} has a code that --missing lists, and so "
            "gives no group."
        )
    # A gap in the file makes floats of whole numbers. This keeps a label 1 from becoming 1.0.
    return cleaned.convert_dtypes() if cleaned.dtype.kind == "f" else cleaned


def _options_by_test(options: Namespace) -> dict[str, dict[str, object]]:
    """Return, for every test in the registry, the keyword arguments that the user's flags set."""
    by_test = {}
    for name, test in TESTS.items():
        values = flag_values(options, *test.flags.values())
        by_test[name] = {
            keyword: values[flag] for keyword, flag in test.flags.items() if flag in values
        }
    return by_test


def _warn_of_unused_flags(options: Namespace, analyses: Sequence[ModelAnalysis]) -> None:
    """Warn of flags that are for a report when none is written, or for a test that was not run."""
    if not report_paths(options) and (options.form, options.title) != ("short", DEFAULT_TITLE):
        warn("--form and --title had no effect. Add a report, such as --out report.html.")

    test_of_flag = {}  # the last test that takes each flag
    used_flags = {"method"}  # it also chooses the scoring method
    for name, test in TESTS.items():
        flags = list(test.flags.values())
        if test.needs:  # "group" comes from --group, and "scales" from --scale
            flags.append(test.needs.removesuffix("s"))
        for flag in flags:
            test_of_flag[flag] = name
        if any(name in analysis.options for analysis in analyses):
            used_flags.update(flags)
    if any(analysis.source.model.has_groups for analysis in analyses):
        used_flags.add("group")
    if analyses[0].scale:
        used_flags.update(["group", "scale"])
    elif options.drop_careless:
        warn("--drop-careless had no effect. Add locate_misfit to --tests.")
    unused_flags = [flag for flag in test_of_flag if flag not in used_flags]
    for flag in flag_values(options, *unused_flags):
        spelling = "not-estimated" if flag == "estimated" else flag.replace("_", "-")
        warn(f"--{spelling} had no effect on the tests. Add {test_of_flag[flag]} to --tests.")
