"""The public function `report`: check the request, run the analysis, and write the file.

The suffix of the file's name decides which writer is used, and how the tables are laid out for it
(see `contents.Contents`). The command ``irtkit analyze`` uses `checked_path` and `write_reports`
too.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from irtkit.bootstrap.plan import Bootstrap
from irtkit.diagnostics.shared.without_regression import without_regression
from irtkit.diagnostics.verdict.consequences import Limits, LimitSpec
from irtkit.estimation.effects.lltm_effects import LltmEffects
from irtkit.fits.call import non_default_arguments
from irtkit.fits.fit import Fit
from irtkit.fits.record import FitRecord
from irtkit.fits.source import calibration_of, model_of
from irtkit.io.libraries import import_optional_library
from irtkit.models.facets import Facets
from irtkit.models.model import Model
from irtkit.plot.fonts import fonts_for
from irtkit.regression.result import LatentRegression
from irtkit.reporting import excel, html, latex, markdown, pdf, rtf, word
from irtkit.reporting.analysis import (
    DEFAULT_REPLICATES,
    ModelAnalysis,
    Tests,
    analyse,
    read_group,
    with_verdict,
)
from irtkit.reporting.contents import Contents
from irtkit.reporting.covariates import Groups, as_table
from irtkit.reporting.document import Document
from irtkit.reporting.exam import Exam
from irtkit.reporting.facets import FacetsReport
from irtkit.reporting.item_design import Lltm
from irtkit.reporting.methods import code_of_report
from irtkit.reporting.regression import regression_in_data, regression_on_covariates
from irtkit.responses.columns import as_frame
from irtkit.responses.keywords import ByRow, Data, Keywords, Levels, MissingCodes
from irtkit.responses.names import ItemSpec
from irtkit.responses.subscales import Scales
from irtkit.scoring.classification import Cuts, classification
from irtkit.scoring.metric import MetricSpec, Prior
from irtkit.support.blas import one_blas_thread
from irtkit.support.docstrings import with_shared_keywords
from irtkit.support.errors import InputError, choose, listing, warn
from irtkit.support.faces import unwrap
from irtkit.support.files import FilePath, as_path, check_writable, write_for_user
from irtkit.support.parallel import Seed
from irtkit.support.progress import obeys_progress, progress_bar
from irtkit.support.replicates import Executor

DEFAULT_TITLE = "Item response analysis"
WRITERS: dict[str, Callable[[Document], bytes]] = {
    ".html": html.write,
    ".htm": html.write,
    ".pdf": pdf.write,
    ".rtf": rtf.write,
    ".docx": word.write,
    ".tex": latex.write,
    ".md": markdown.write,
    ".xlsx": excel.write,
}
# The layout for each suffix. Any other has the layout "pages".
_LAYOUTS = {".xlsx": "workbook", ".docx": "manuscript", ".tex": "manuscript", ".md": "manuscript"}
_SUFFIXES_WITHOUT_FIGURES = (".xlsx", ".tex", ".md")


@one_blas_thread
@without_regression
@obeys_progress
@with_shared_keywords
def report(
    source: Fit | Model,
    path: FilePath,
    data: Data | None = None,
    *,
    form: str = "short",
    title: str = DEFAULT_TITLE,
    tests: Tests = None,
    scales: Scales | None = None,
    method: str | None = None,
    metric: MetricSpec = None,
    prior: Prior = None,
    bootstrap: int | None = None,
    seed: Seed = None,
    refit: bool | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    regression: str | LatentRegression | None = None,
    person: ByRow = None,
    limits: LimitSpec = None,
    cuts: Cuts | None = None,
    group: Groups = None,
    items: ItemSpec = None,
    levels: Levels = None,
    missing: MissingCodes = None,
    reverse: ItemSpec = None,
    freq: ByRow = None,
) -> Path:
    """Run the tests that apply, and write the whole analysis to one file.

    A test that the data do not allow is replaced by the reason, with a warning. If anything fails,
    an existing file stays as it was. The report on an LLTM tests the Rasch model with free
    difficulties, and adds the design. That on a many-facet model has the tests of `rater_fit`.

    Parameters
    ----------
    source : Fit or Model
    path : str or path
        Its suffix picks the format: .html, .pdf, .docx or .rtf for Word; or without the figures,
        .tex, .md or .xlsx.
    data : optional
        Responses to report on instead of those that were fitted.
    form : {"short", "full"}
        The full form adds every frequency table, every item's plots and every person's score.
    title : str
    tests : list of names, or dict from name to options, optional
        Such as ``["sum_score_fit"]`` or ``{"dif": {"purify": True}}``. By default those that suit
        the model; see docs/reports.md.
    scales : dict from name to items, optional
        Subscales, which get the Martin-Löf test and a verdict each.
    method : str, optional
        As in `score`.
    {metric, prior}
    bootstrap : int, optional
        The replicates of every test; by default 200, and 1,000 where those leave a verdict
        open and for the Martin-Löf test. The report states the seed.
    {seed, refit, executor, progress}
    regression : str or LatentRegression, optional
        For group comparisons and change: a formula of the columns of `data` or of `group`, as in
        `latent_regression`, or a result of that function.
    person : column name or array, optional
        For that formula, if people have several rows: whose each row is.
    {limits}
    cuts : number or list of them, optional
        Pass marks on the sum score, for a section on their `classification`.
    group : column name, list of them, array or DataFrame, optional
        One or more covariates to test for DIF. With a model of several groups, as in `score`.
    {items, levels, missing, reverse, freq}

    Returns
    -------
    pathlib.Path

    References
    ----------
    Each test's own function gives its source. The two forms follow the IRTFIT manual (2007).

    Examples
    --------
    >>> import irtkit as irt, tempfile
    >>> fit = irt.fit_mml(irt.datasets.lsat7())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     irt.report(fit, f"{folder}/lsat7.xlsx", bootstrap=0).name
    'lsat7.xlsx'
    """
    # This must come first, while the only local names are the arguments.
    arguments = non_default_arguments(
        report, dict(locals()), ("source", "path", "seed", "executor", "progress")
    )
    path = checked_path(path)
    form = choose("form", form, ("short", "full"))
    calibration, lltm = calibration_of(source), None
    if isinstance(model_of(calibration).effects, Facets):
        facets_report = _facets_report(source, path, arguments)
        write_reports(facets_report.document, [path], form, str(title))
        return path
    if (
        data is None
        and isinstance(calibration, FitRecord)
        and isinstance(calibration.effects, LltmEffects)
    ):
        lltm = Lltm(calibration, calibration.effects)
        source = lltm.free_fit()
    n_replicates = DEFAULT_REPLICATES if bootstrap is None else bootstrap
    plan = Bootstrap.of(n_replicates, seed, refit, executor, progress)
    exam = Exam(classified=None if cuts is None else classification(source, cuts))
    keywords, covariates = read_group(
        source, Keywords(items, levels, missing, reverse, freq), group
    )
    analysis = analyse(
        source,
        data,
        keywords,
        plan,
        usual_replicates=bootstrap is None,
        tests=tests,
        scales=scales,
        method=method,
        metric=metric,
        prior=prior,
        limits=Limits.read(limits),
        group=covariates,
    )
    for run in analysis.runs:
        if run.refusal:
            warn(f"The report leaves out {run.key}. {run.refusal}")
    analysis = replace(
        with_verdict(analysis),
        arguments={"path": path.name, **arguments, "seed": plan.seed},
        regression=_regression(analysis, data, keywords, regression, person),
        call=lltm.fit.call if lltm else None,
    )
    write_reports(partial(document_of_model, analysis, exam, lltm=lltm), [path], form, str(title))
    return path


def _facets_report(source: Fit | Model, path: Path, arguments: dict[str, Any]) -> FacetsReport:
    """Prepare the report on ratings, from those arguments of `report` that the user set."""
    applicable = ("form", "title", "method", "metric", "prior", "bootstrap")
    refused = [
        f"{name}="
        for name, value in arguments.items()
        if name not in applicable and not (name == "tests" and not value)
    ]
    if refused or not isinstance(source, Fit):
        raise InputError(
            "The report on ratings needs a Fit from fit_facets, and takes no "
            f"{listing(refused) or 'Model'}. Pass that Fit alone. To compare groups, use "
            "latent_regression."
        )
    code = code_of_report(unwrap(source).call, {"path": path.name, **arguments})
    method, metric, prior = map(arguments.get, ("method", "metric", "prior"))
    return FacetsReport.of(source, method, metric, prior, code)


def _regression(
    analysis: ModelAnalysis,
    data: Data | None,
    keywords: Keywords,
    regression: str | LatentRegression | None,
    person: ByRow,
) -> LatentRegression | None:
    if regression is None or isinstance(regression, LatentRegression):
        if person is not None:
            raise InputError(
                "person= is used only with a regression formula. Add regression=, such as '~ time'."
            )
        return regression
    source = analysis.source
    if data is not None:
        return regression_in_data(source, as_frame(data), regression, person, keywords)
    covariates = as_table(analysis.context.group, source.responses.index)
    return regression_on_covariates(source, covariates, regression, person)


def document_of_model(
    analysis: ModelAnalysis,
    exam: Exam,
    title: str,
    full: bool,
    layout: str,
    lltm: Lltm | None = None,
) -> Document:
    """Build the report on one model, with the arguments of `Paper.document`."""
    return Contents(analysis, full, layout, exam, lltm).document(title)


def checked_path(file_name: object) -> Path:
    """Return the path of a report, or raise an error if it cannot be written.

    The suffix must be known, the library for that format installed, and the place writable. This
    is checked before the analysis, which may take long.
    """
    path = as_path(file_name)
    suffix = path.suffix.lower()
    if suffix not in WRITERS:
        raise InputError(
            f"The name of a report must end in one of {listing(WRITERS)}, but {path} does not."
        )
    if suffix == ".pdf":
        import_optional_library("fpdf", "Writing PDF", "fpdf2")
    if suffix == ".docx":
        import_optional_library("docx", "Writing Word files", "python-docx")
    if suffix == ".xlsx":
        import_optional_library("openpyxl", "Writing Excel workbooks")
    check_writable(path)
    return path


def write_reports(
    build: Callable[[str, bool, str], Document], paths: Iterable[Path], form: str, title: str
) -> None:
    """Write build(title, full, layout) to each path, in the format that its suffix names."""

    # Formats with the same layout share one document, so that its plots are drawn only once.
    @cache
    def document_for(layout: str) -> Document:
        return build(title, form == "full", layout)

    for path in paths:
        suffix = path.suffix.lower()
        document = document_for(_LAYOUTS.get(suffix, "pages"))
        if suffix not in _SUFFIXES_WITHOUT_FIGURES:
            _, lacking = fonts_for(document.non_ascii_characters())
            if lacking:
                warn(
                    f"No installed font has {listing(sorted(lacking), 6)}, so plots and PDF pages "
                    "show a placeholder instead. Install a font for that script, such as a Noto "
                    "Sans font."
                )
        with progress_bar("Drawing", "figures"):
            write_for_user(path, WRITERS[suffix](document))
