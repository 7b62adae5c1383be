"""The tests of fit. The report, the command and the package's studies know them only from here."""

from collections.abc import Hashable, Mapping
from importlib import import_module
from typing import Any

from irtkit.diagnostics.shared.diagnostic import Context, Diagnostic
from irtkit.diagnostics.shared.results import verdict_p, with_notes, with_shared_bootstrap
from irtkit.support.errors import InputError
from irtkit.support.faces import unwrap

# The module of each test, which defines DIAGNOSTIC; in the order of a report.
_MODULES = (
    "locate.api",
    "model_fit",
    "population_fit",
    "residual_pca",
    "martin_lof",
    "andersen_lr",
    "sum_score_fit",
    "pseudocount_fit",
    "grouped_fit",
    "conditional_fit",
    "residual_fit",
    "threshold_order",
    "local_dependence",
    "dif.diagnostic",
    "person_fit",
)
_ENTRIES = (import_module(f"irtkit.diagnostics.{name}").DIAGNOSTIC for name in _MODULES)
TESTS: dict[str, Diagnostic[Any]] = {entry.function.__name__: entry for entry in _ENTRIES}


def run_tests(
    context: Context, options: Mapping[str, Mapping[str, Any]]
) -> tuple[dict[str, Any], dict[str, str]]:
    """The results of the tests in `options`, and for those that the data refuse, the reason."""
    results, refused = {}, {}
    for name, own in options.items():
        try:
            results[name] = TESTS[name].run(context, own)
        except InputError as error:
            refused[name] = str(error)
    # Tests of the same items share their replicates.
    together: dict[tuple[Hashable, ...], list[str]] = {}
    for name, result in results.items():
        if TESTS[name].shares_replicates(context):
            source = unwrap(result).source
            together.setdefault((source.model, *source.responses.names), []).append(name)
    for names in together.values():
        plain = [results[name] for name in names]
        try:
            done = context.plan.until_each_is_settled(plain, with_shared_bootstrap, verdict_p)
        except InputError as error:
            done = [
                with_notes(result, [*unwrap(result).notes, f"No bootstrap. {error}"])
                for result in plain
            ]
        results.update(zip(names, done, strict=True))
    return results, refused
