"""The commands and their flags, as argparse parsers.

A flag has the name of the library's keyword, with hyphens for underscores. Most flags default to
None, so that the library's own default holds. That is why switches such as --refit are declared
with `default=None`.

`parse` is the entry point. `parsers` declares the commands, with the help of the `_add_...`
functions, whose `add` is the `add_argument` method of a parser or of a group of flags in its help.
`flag_text.py` converts the text of each flag's value.
"""

import argparse
import re
import shlex
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from irtkit.cli.flag_text import (
    comma_separated,
    parse_assignment,
    parse_count,
    parse_cuts,
    parse_limits,
    parse_long,
    parse_metric,
    parse_recode,
    parse_sheet,
    parse_tests,
)
from irtkit.cli.inputs import EXAMPLES
from irtkit.diagnostics.dif.result import METHODS_OF_DIF
from irtkit.diagnostics.registry import TESTS
from irtkit.linking.constants import METHODS as METHODS_OF_LINKING
from irtkit.linking.crosswalk import METHODS as METHODS_OF_EQUATING
from irtkit.reporting.api import DEFAULT_TITLE
from irtkit.scoring.methods import METHODS
from irtkit.support.files import as_path
from irtkit.support.version import __version__

_EPILOG = (
    "ITEMS are column names or ranges of them, separated by commas, such as Q1-Q8,Q12. CODES are "
    "response codes, written in the same way, such as -1,7-9."
)
_REPEATABLE_FLAGS = (
    "--out",
    "--group",
    "--scale",
    "--recode",
    "--testlet",
    "--split",
    "--dependence",
    "--routing",
)
_MODEL_HELP = "a saved model, or another program's parameters"
_FILE_HELP = "responses, as CSV, Excel, SPSS, Stata, SAS, R, Parquet or a WINSTEPS control file"


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parse the command line, or exit with status 2 if it is wrong.

    Besides the flags, the result has `command_line`: the whole line, for a report to quote,
    and `words`: the line as it was given.
    """
    words: list[str] = []
    for word in argv:
        # argparse would take a list such as -5,5,0.1 for a flag, so join it to its flag by "=".
        if words and re.fullmatch(r"--[\w-]+", words[-1]) and re.match(r"-[\d.]", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    parser, _ = parsers()
    # Of a repeated flag, argparse would silently keep only the last value.
    flag_counts = Counter(word.partition("=")[0] for word in words if word.startswith("--"))
    repeated = [flag for flag, n in flag_counts.items() if n > 1 and flag not in _REPEATABLE_FLAGS]
    if repeated:
        parser.error(f"{repeated[0]} is given twice. Give it once, with commas between its values.")
    for flag in ("--out", "--group"):
        if flag_counts[flag] > 1 and words[0] != "analyze":
            parser.error(f"{flag} is given twice. This command takes it only once.")
    given = argparse.Namespace(command_line=shlex.join(["irtkit", *argv]), words=list(argv))
    return parser.parse_args(words, given)


def parsers() -> tuple[argparse.ArgumentParser, Mapping[str, argparse.ArgumentParser]]:
    """Return the parser of the whole command line, and the parser of each command by its name.

    A command's help lists its flags in the order in which they are added here.
    """
    main_parser = argparse.ArgumentParser(
        prog="irtkit", description="Analyse questionnaires and tests with item response theory."
    )
    main_parser.add_argument("--version", action="version", version=f"irtkit {__version__}")
    commands = main_parser.add_subparsers(required=True, metavar="COMMAND", dest="command")

    def add_command(
        name: str, summary: str, usage: str, description: str
    ) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=summary,
            usage=f"irtkit {name} {usage}",
            description=description,
            epilog=_EPILOG,
            allow_abbrev=False,
        )

    analyze = add_command(
        "analyze",
        "find a questionnaire's scales, and say whether they can be used",
        "(FILE | --example NAME) [options]",
        "Print the estimates, the tests of fit, a verdict on each scale and what needs attention. "
        "By default the analysis starts from a Rasch model, estimated by conditional maximum "
        "likelihood.",
    )
    _add_analysis(analyze)
    score = add_command(
        "score",
        "score people under a saved model",
        "MODEL FILE [options]",
        "Write each person's theta and its standard error as CSV.",
    )
    regress = add_command(
        "regress",
        "regress theta on covariates under a saved model",
        "MODEL FILE FORMULA [options]",
        "Print a latent regression, such as '~ arm + age'.",
    )
    for parser in (score, regress):
        parser.add_argument("parameters", metavar="MODEL", type=as_path, help=_MODEL_HELP)
        parser.add_argument("file", metavar="FILE", type=as_path, help=_FILE_HELP)
    _add_regression(regress.add_argument)
    score.add_argument(
        "--out",
        type=as_path,
        metavar="FILE",
        help="the CSV file to write (default: print the table)",
    )
    score.add_argument(
        "--method",
        type=str.lower,
        choices=METHODS,
        help="how to estimate theta (default: map; wle for a model fitted by cml, and ml for one "
        "fitted by jml)",
    )
    for parser in (score, regress):
        parser.add_argument(
            "--group",
            metavar="COLUMN",
            help="the column with each row's group, if the model has groups",
        )
    link = add_command(
        "link",
        "put a model on the scale of another",
        "NEW BASE [options]",
        "Print the linear transformation from the scale of NEW to that of BASE, and how far each "
        "anchor item drifts between the two.",
    )
    crosswalk = add_command(
        "crosswalk",
        "convert sum scores from one form to another",
        "SOURCE TARGET [options]",
        "For each sum score on SOURCE, write the equivalent score on TARGET as CSV. The two models "
        "must be on one scale.",
    )
    _add_linking(link.add_argument, crosswalk.add_argument)
    for parser in (analyze, score):
        parser.add_argument(
            "--metric",
            type=parse_metric,
            help="report scores as T (T-scores), 0-100, or INTERCEPT,SLOPE (a linear function of "
            "theta)",
        )
        parser.add_argument(
            "--prior",
            type=comma_separated(float, 2),
            metavar="MEAN,SD",
            help="score people under a normal prior for theta with this mean and SD",
        )
    for parser in (analyze, score, regress, link, crosswalk):
        add = parser.add_argument_group("another program's parameters").add_argument
        _add_parameter_file(add, has_data=parser not in (link, crosswalk))
    for parser in (analyze, score, regress):
        _add_responses(parser.add_argument_group("the responses").add_argument)
        _add_response_file(parser.add_argument_group("the response file").add_argument)
    for parser in (score, regress, link, crosswalk):
        parser.add_argument(
            "--model",
            help="the item model, such as grm, if another program's file does not name it",
        )

    plot = add_command(
        "plot",
        "plot the observed and expected responses of an earlier analysis",
        "FILE --out PICTURE [--items ITEMS]",
        "Draw observed against expected responses, as IRTFIT's GRAPH_DATA does.",
    )
    plot.add_argument(
        "file",
        metavar="FILE",
        type=as_path,
        help="the _freq table that irtkit analyze --out NAME.csv wrote",
    )
    plot.add_argument(
        "--out", type=as_path, required=True, metavar="PICTURE", help="a .png, .pdf or .svg file"
    )
    plot.add_argument("--items", help="the items to draw (default: all)")
    return main_parser, commands.choices


def _add_analysis(analyze: argparse.ArgumentParser) -> None:
    """Add the arguments of ``irtkit analyze``, except those that it shares with other commands."""
    source = analyze.add_mutually_exclusive_group(required=True)
    source.add_argument("file", nargs="?", metavar="FILE", type=as_path, help=_FILE_HELP)
    source.add_argument("--example", choices=EXAMPLES, metavar="NAME", help=", ".join(EXAMPLES))

    add = analyze.add_argument_group("output").add_argument
    add(
        "--out",
        action="append",
        type=as_path,
        default=[],
        metavar="FILE",
        help="the file to write: a report (.html, .pdf, .docx, .rtf, .tex, .md, .xlsx), the saved "
        "model (.json), or IRTFIT's _fit, _freq and _ld tables (.csv or no suffix); may be "
        "repeated",
    )
    add(
        "--form",
        type=str.lower,
        choices=("short", "full"),
        default="short",
        help="the length of the report; full adds every frequency table and plot (default: short)",
    )
    add(
        "--repair",
        action="store_true",
        default=None,
        help="test, score and save each scale's repaired model, instead of the first fit of all "
        "the items",
    )
    add("--title", default=DEFAULT_TITLE, help="the title of the report")
    add(
        "--details",
        action="store_true",
        help="print the estimates and every test, even on a terminal with --out, where only a "
        "summary is printed otherwise",
    )
    add("--quiet", action="store_true", help="print only warnings and errors")

    model = analyze.add_argument_group("the model")
    # The model is either estimated or read, so the first two flags exclude each other.
    add_exclusive = model.add_mutually_exclusive_group().add_argument
    add = model.add_argument
    add_exclusive(
        "--estimator",
        type=str.lower,
        choices=("cml", "jml", "mml"),
        help="conditional, joint or marginal maximum likelihood (default: cml for pcm, rasch and "
        "rsm, else mml)",
    )
    add_exclusive(
        "--parameters",
        type=as_path,
        metavar="FILE",
        help="test a saved model, or another program's parameters, instead of fitting a model",
    )
    add(
        "--model",
        help="the item model: pcm, rasch, rsm, 1pl, 2pl, 3pl, 4pl, grm, gpcm, grsm or nominal "
        "(default: pcm; with --estimator mml, 2pl for binary items and grm for the others)",
    )
    add(
        "--link",
        type=str.lower,
        choices=("logit", "probit"),
        help="the link function of the item model; only for mml",
    )
    add(
        "--population",
        type=str.lower,
        choices=("normal", "smooth", "inflated", "smooth-inflated", "auto"),
        help="the assumed distribution of theta; only for mml (default: normal)",
    )
    add(
        "--factors",
        type=parse_count,
        metavar="N",
        help="the number of exploratory factors; only for mml",
    )
    add(
        "--empty-scores",
        type=str.lower,
        choices=("drop", "keep"),
        help="what cml does with sum scores that nobody has: drop is exact, and keep reproduces "
        "the %%rasch_cml macro",
    )
    add(
        "--weights",
        metavar="COLUMN",
        help="the column of sampling weights; the default estimator is then mml",
    )
    add(
        "--cluster",
        metavar="COLUMN",
        help="the column of the clusters that were sampled, such as schools or people",
    )
    add(
        "--strata",
        metavar="COLUMN",
        help="the column of the strata within which the sample was drawn",
    )
    add(
        "--routing",
        action="append",
        metavar="ITEMS",
        help="in a multistage test, the items whose sum decided which items came next; only for "
        "cml; repeat it for more stages",
    )
    add(
        "--facets",
        type=comma_separated(str.strip),
        metavar="COLUMNS",
        help="the columns of the rater and any other facets, for a many-facet Rasch model; needs "
        "--long",
    )
    add("--method", type=str.lower, choices=METHODS, help="how to estimate each person's theta")

    add = analyze.add_argument_group("repairs for misfit; each may be repeated").add_argument
    add(
        "--recode",
        action="append",
        type=parse_recode,
        metavar="ITEMS=OLD:NEW,...",
        help="merge or renumber the response codes of these items",
    )
    add(
        "--testlet",
        action="append",
        type=parse_assignment,
        metavar="NAME=ITEMS",
        help="add up dependent items, and model their sum as one item",
    )
    add(
        "--split",
        action="append",
        type=parse_assignment,
        metavar="ITEMS=COLUMN",
        help="allow for DIF by giving these items separate parameters for each value of the column",
    )
    add(
        "--dependence",
        action="append",
        type=comma_separated(str.strip, 2),
        metavar="ITEM,ITEM",
        help="allow for local dependence between two items; only for cml",
    )

    add = analyze.add_argument_group("the tests").add_argument
    add(
        "--tests",
        type=parse_tests,
        metavar="NAMES",
        help=f"the tests to run: none, or some of {', '.join(TESTS)} (default: those that apply)",
    )
    add(
        "--scale",
        action="append",
        type=parse_assignment,
        metavar="NAME=ITEMS",
        help="a subscale, which gets its own verdict; give two or more (default: the scales are "
        "found from the data)",
    )
    add(
        "--group",
        action="append",
        metavar="COLUMNS",
        help="test for differential item functioning (DIF) by each of these columns; repeat it, or "
        "use commas",
    )
    add(
        "--cut",
        action="extend",
        type=parse_cuts,
        metavar="SUM,...",
        help="pass marks, as sum scores; the output says how often they misclassify people",
    )
    add(
        "--regression",
        metavar="FORMULA",
        help="compare groups or times by a latent regression, as in '~ arm * time'",
    )
    add(
        "--person",
        metavar="COLUMN",
        help="the column that identifies the person, if --regression has repeated measurements",
    )
    add(
        "--limits",
        type=parse_limits,
        metavar="NAME=X,...",
        help="the cut-offs that decide whether misfit matters; the names are correlation, "
        "share_moved, reliability_loss, reliability and group_difference",
    )
    add(
        "--drop-careless",
        action="store_true",
        default=None,
        help="leave people who seem to have answered carelessly out of the repaired model",
    )
    add(
        "--purify",
        action=argparse.BooleanOptionalAction,
        help="in the tests of DIF, remove items with DIF from the anchors (default: yes)",
    )
    add(
        "--dif-method",
        choices=METHODS_OF_DIF,
        help="the test of DIF (default: the one that suits the fit and the --group column)",
    )
    add(
        "--dif-bootstrap",
        type=parse_count,
        metavar="N",
        help="the number of bootstrap replicates for the tests of DIF (default: 0)",
    )
    add(
        "--bootstrap",
        type=parse_count,
        metavar="N",
        help="the number of bootstrap replicates for the tests of fit; 0 for none (default: 200, "
        "and 1000 where a verdict is close)",
    )
    add(
        "--resample-scores",
        action="store_true",
        default=None,
        help="resample the total scores in the Martin-Löf test's bootstrap, to reproduce the %%pml "
        "macro",
    )
    add(
        "--seed",
        type=parse_count,
        default=1,
        metavar="N",
        help="the seed of the random numbers (default: 1)",
    )
    add(
        "--refit",
        action="store_true",
        default=None,
        help="with --parameters, refit the model to each bootstrap replicate",
    )

    add = analyze.add_argument_group("IRTFIT's options").add_argument
    grid: dict[str, Any] = {"type": comma_separated(float, 3), "metavar": "LOW,HIGH,STEP"}
    add(
        "--sum-score",
        type=str.lower,
        choices=("subtotal", "total"),
        help="whether S-X2 groups people by the sum of the other items (subtotal) or of all "
        "(total); SCALE",
    )
    add(
        "--min-expected",
        type=float,
        metavar="X",
        help="merge cells until their expected count is at least this; MIN_PRE (default: 5)",
    )
    add(
        "--grid",
        **grid,
        help="the values of theta over which to integrate, in SDs; LOWRNG, HIGHRNG and INTV_SUM "
        "(default: as fine as needed)",
    )
    add(
        "--theta-grid",
        **grid,
        help="the values of theta in Stone's test, in SDs; LOWRNG, HIGHRNG and INTV_THETA "
        "(default: -5,5,0.5)",
    )
    add(
        "--theta-min-expected",
        type=float,
        metavar="X",
        help="Stone's test leaves out cells with a smaller expected count; CRITCUT (default: 0.02)",
    )
    add(
        "--theta-bound",
        type=float,
        metavar="X",
        help="Stone's test uses theta within this many SDs of the mean; FITBOUND (default: 2.02)",
    )
    add(
        "--replications",
        type=parse_count,
        metavar="N",
        help="the number of simulated data sets in Stone's test; N_REP, and 0 is SAMPLETEST=NO "
        "(default: 100)",
    )
    add(
        "--not-estimated",
        action="store_false",
        default=None,
        dest="estimated",
        help="the parameters come from other data, so the tests' degrees of freedom are not "
        "reduced for them",
    )


def _add_regression(add: Callable[..., Any]) -> None:
    """Add the formula, the output and the sampling design of ``irtkit regress``."""
    add(
        "formula",
        metavar="FORMULA",
        help="a formula of the file's other columns, in quotes, such as '~ arm + age'",
    )
    add("--out", type=as_path, metavar="FILE", help="a CSV file for the coefficients")
    add(
        "--person",
        metavar="COLUMN",
        help="the column that identifies the person, for repeated measurements",
    )
    add("--weights", metavar="COLUMN", help="the column of sampling weights")
    add("--cluster", metavar="COLUMN", help="the column of the clusters that were sampled")
    add(
        "--strata",
        metavar="COLUMN",
        help="the column of the strata within which the sample was drawn",
    )


def _add_linking(link: Callable[..., Any], crosswalk: Callable[..., Any]) -> None:
    """Add the arguments of ``irtkit link`` and ``irtkit crosswalk``, given each one's `add`."""
    for add, first_model, second_model in ((link, "NEW", "BASE"), (crosswalk, "SOURCE", "TARGET")):
        add("parameters", metavar=first_model, type=as_path, help=_MODEL_HELP)
        add("other", metavar=second_model, type=as_path, help=_MODEL_HELP)
    link(
        "--method",
        type=str.lower,
        choices=METHODS_OF_LINKING,
        help="the linking method (default: stocking-lord)",
    )
    link(
        "--anchors",
        metavar="ITEMS",
        help="the anchor items, or pairs NEW=BASE,... if their names differ (default: the items "
        "with the same name)",
    )
    link(
        "--grid",
        type=comma_separated(float, 3),
        metavar="LOW,HIGH,STEP",
        help="the values of theta at which the curves are matched, on the scale of BASE",
    )
    link(
        "--purify",
        action="store_true",
        help="leave out anchor items whose parameters differ between the models",
    )
    link(
        "--out",
        type=as_path,
        metavar="FILE",
        help="save the model NEW, transformed to the scale of BASE",
    )
    link(
        "--bank",
        type=as_path,
        metavar="FILE",
        help="save the items of both models as one item bank",
    )
    crosswalk(
        "--method",
        type=str.lower,
        choices=METHODS_OF_EQUATING,
        help="the equating method (default: true-score)",
    )
    crosswalk("--items", help="the items of SOURCE that make up the sum score (default: all)")
    crosswalk(
        "--target-items",
        metavar="ITEMS",
        help="the items of TARGET that make up the sum score (default: all)",
    )
    crosswalk(
        "--out",
        type=as_path,
        metavar="FILE",
        help="the CSV file to write (default: print the table)",
    )


def _add_parameter_file(add: Callable[..., Any], has_data: bool) -> None:
    """Add the flags that describe another program's parameter file.

    `has_data` says whether the command also reads responses, whose columns --names refers to.
    """
    add(
        "--parameter-format",
        metavar="PROGRAM",
        help="the program that wrote the file (default: detected)",
    )
    add("--D", type=float, metavar="X", help="the scaling constant, such as 1.7")
    add(
        "--mean",
        type=float,
        metavar="X",
        help="the mean of theta in the population (IRTFIT's P_MEAN)",
    )
    add("--sd", type=float, metavar="X", help="the SD of theta in the population (IRTFIT's P_STD)")
    add(
        "--min-code",
        type=int,
        metavar="N",
        help="the code of the lowest response (IRTFIT's MINCODE)",
    )
    add("--structure", type=as_path, metavar="FILE", help="WINSTEPS's structure file")
    if has_data:
        add(
            "--names", metavar="ITEMS", help="the columns that the file's items stand for, in order"
        )


def _add_responses(add: Callable[..., Any]) -> None:
    """Add the flags that say which columns are items, and what their codes mean."""
    add("--items", help="the item columns (default: the model's, those of --scale, or all)")
    add(
        "--levels",
        type=comma_separated(str),
        metavar="CODES",
        help="the possible responses, from lowest to highest",
    )
    add(
        "--missing",
        type=comma_separated(str),
        metavar="CODES",
        help="the codes of missing responses: 8,9 in all columns, or Q1-Q8=9,age=-99 by column",
    )
    add("--reverse", metavar="ITEMS", help="items to score in reverse")
    add(
        "--freq",
        metavar="COLUMN",
        help="the column with the number of people that each row stands for",
    )
    add("--key", help="score multiple-choice answers against this key, such as ACBD")
    add(
        "--omitted",
        type=str.lower,
        choices=("missing", "wrong"),
        help="with --key, whether an unanswered item counts as missing or as wrong",
    )


def _add_response_file(add: Callable[..., Any]) -> None:
    """Add the flags that describe the format and layout of the response file."""
    add("--index", metavar="COLUMN", help="the column of ids")
    add(
        "--format",
        help="the file's format: csv, xlsx, sav, dta, sas7bdat, xpt, rds, parquet and more "
        "(default: detected)",
    )
    add(
        "--sheet",
        type=parse_sheet,
        metavar="NAME",
        help="the sheet of a workbook or the table of an R file, by name or by position (the first "
        "is 0)",
    )
    add("--encoding", help="the file's text encoding, such as cp1250")
    add(
        "--separator",
        metavar="CHARACTER",
        help="the character between the fields (default: detected)",
    )
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark")
    add(
        "--header-line",
        type=parse_count,
        metavar="N",
        help="the line with the column names (the first is 1)",
    )
    add(
        "--no-header",
        action="store_const",
        const=0,
        dest="header_line",
        help="the file has no line of column names, so call the columns i01, i02 and so on",
    )
    add(
        "--fixed-width",
        type=comma_separated(int, 3),
        metavar="ID_LENGTH,FIRST_COLUMN,N_ITEMS",
        help="read a fixed-width text file, which has one character for each item",
    )
    add(
        "--spaced",
        action="store_true",
        default=None,
        help="with --fixed-width, there is a space between the items",
    )
    add(
        "--long",
        type=parse_long,
        metavar="PERSON,ITEM,RESPONSE",
        help="read a file in long format, with a row for each response, from these columns; or "
        "give PERSON,WAVE,ITEM,RESPONSE",
    )
