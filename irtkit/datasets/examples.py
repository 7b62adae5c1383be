"""The example data sets, with their sources."""

from importlib.resources import files
from io import BytesIO

import pandas as pd

from irtkit.datasets.download import RemoteFile, fetch

_HADS = RemoteFile(
    "ERRTG/ERRTG.github.io/1a1183fccfce0dd25021b72854603d19e878066d/HADS.csv",
    "88d144a202def5a3736a947dcf466034f7b063e39546ad7e973e51386def9a17",
)
_FRACTIONS = RemoteFile(
    "tmsalab/edmdata/3c0036e4a665b61adde011aac2215b62bd5da33d/data-raw/fraction/fractionsdata.txt",
    "84460fe74589fc6b661c966edc99173b8d1253ec6f5d36a444bef6bdab2de80b",
)


def hads() -> pd.DataFrame:
    """The Hospital Anxiety and Depression Scale data of Pallant and Tennant (2007).

    296 people; items AHADS1 to AHADS14, scored 0 to 3. Odd items measure anxiety and even items
    depression. Downloaded on first use from a repository that has no licence and does not
    describe the file: it is identified by reproducing Table 1 of Christensen (2013).

    Returns
    -------
    DataFrame

    References
    ----------
    Pallant and Tennant (2007), British Journal of Clinical Psychology 46, 1-18.

    Examples
    --------
    >>> import irtkit as irt
    >>> irt.datasets.hads().shape  # doctest: +SKIP
    (296, 14)
    """
    return pd.read_csv(BytesIO(fetch(_HADS)))


def fraction_subtraction() -> pd.DataFrame:
    """Tatsuoka's (1990) fraction subtraction test.

    536 people, numbered from 1; binary items i01 to i20. Downloaded on first use from the
    repository of the R package edmdata (MIT licence).

    Returns
    -------
    DataFrame

    References
    ----------
    Tatsuoka (1990), in Diagnostic Monitoring of Skill and Knowledge Acquisition.

    Examples
    --------
    >>> import irtkit as irt
    >>> irt.datasets.fraction_subtraction().shape  # doctest: +SKIP
    (536, 20)
    """
    names = [f"i{k:02d}" for k in range(1, 21)]
    frame = pd.read_csv(BytesIO(fetch(_FRACTIONS)), sep=r"\s+", names=names)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="person"))


def verbal_aggression() -> pd.DataFrame:
    """The verbal aggression data of Vansteelandt (2000) and De Boeck and Wilson (2004).

    316 people; 24 items, S1WantCurse to S4DoShout, scored 0 (no), 1 (perhaps) and 2 (yes); then
    `gender` and the trait `anger`. The items cross four frustrating situations with wanting or
    doing, and with cursing, scolding or shouting. The values are those of R's psychotools.

    Returns
    -------
    DataFrame

    References
    ----------
    Vansteelandt (2000); De Boeck and Wilson (2004), Explanatory Item Response Models.

    Examples
    --------
    >>> import irtkit as irt
    >>> irt.datasets.verbal_aggression().shape
    (316, 26)
    """
    return _read_shipped_csv("verbal_aggression.csv")


def lsat6() -> pd.DataFrame:
    """Section 6 of the Law School Admission Test, from Bock and Lieberman (1970).

    1,000 people; binary items item1 to item5. The values are those of R's psych.

    Returns
    -------
    DataFrame

    References
    ----------
    Bock and Lieberman (1970), Psychometrika 35, 179-197.

    Examples
    --------
    >>> import irtkit as irt
    >>> irt.datasets.lsat6().shape
    (1000, 5)
    """
    return _lsat("section6")


def lsat7() -> pd.DataFrame:
    """Section 7 of the Law School Admission Test, from Bock and Lieberman (1970).

    1,000 people; binary items item1 to item5. The values are those of R's psych.

    Returns
    -------
    DataFrame

    References
    ----------
    Bock and Lieberman (1970), Psychometrika 35, 179-197.

    Examples
    --------
    >>> import irtkit as irt
    >>> irt.datasets.lsat7().shape
    (1000, 5)
    """
    return _lsat("section7")


def _lsat(section: str) -> pd.DataFrame:
    """Return a row for each person, from the 32 response patterns and their counts in a section."""
    patterns = _read_shipped_csv("lsat.csv")
    rows = patterns.index.repeat(patterns[section])
    return patterns.filter(like="item").loc[rows].reset_index(drop=True)


def _read_shipped_csv(name: str) -> pd.DataFrame:
    return pd.read_csv(BytesIO((files("irtkit.datasets") / "data" / name).read_bytes()))
