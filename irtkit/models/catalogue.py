"""The item models by name."""

from functools import cache

from irtkit.models.asymptotes import Asymptotes
from irtkit.models.family import Family
from irtkit.models.graded import Graded
from irtkit.models.nominal import Nominal
from irtkit.models.partial_credit import PartialCredit
from irtkit.support.errors import choose

BINARY = ("rasch", "1pl", "2pl", "3pl", "4pl")
MODELS = (*BINARY, "grm", "pcm", "gpcm", "rsm", "grsm", "nominal")
WITH_PROBIT = (*BINARY, "grm")
UNIT_SLOPE = ("rasch", "pcm", "rsm")
RATING_SCALE = ("rsm", "grsm")

# The names in PROC IRT and IRTFIT.
_ALIASES = {
    **dict.fromkeys(("onep", "di1p", "di1pl"), "1pl"),
    **dict.fromkeys(("twop", "di2p", "di2pl"), "2pl"),
    **dict.fromkeys(("threep", "di3p", "di3pl"), "3pl"),
    "fourp": "4pl",
    "graded": "grm",
    "gpc": "gpcm",
    "nom": "nominal",
}


def model_name(name: object, argument: str = "model") -> str:
    """irtkit's name for a model."""
    return choose(argument, _ALIASES.get(str(name).lower(), name), MODELS)


@cache
def family_of(model: str, max_score: int, link: str) -> Family:
    """The response function of a model."""
    if model in ("3pl", "4pl"):
        return Asymptotes(1, link, has_ceiling=model == "4pl")
    if model == "nominal":
        return Nominal(max_score)
    return Graded(max_score, link) if model in WITH_PROBIT else PartialCredit(max_score)
