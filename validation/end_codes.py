"""Power and false alarms of the warning that a rare end code may mean no response.

    python validation/end_codes.py [DATA_SETS]

The data are simulated graded responses coded 1 to 4, with slopes from U(0.8, 2.2) unless a design
says otherwise. The study fails if any design in REAL raises an alarm in over 2% of its sets.
"""

import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
from harness import markdown

from irtkit.responses.columns import read_columns
from irtkit.responses.encoded import encode
from irtkit.responses.keywords import Keywords
from irtkit.support.errors import InputError, silenced

SAMPLE_SIZES = (100, 300, 1000, 5000)
FLOOR = (0.6, 1.6, 2.8)
RARE_ENDS = (-2.8, 0.0, 2.8)


@dataclass(frozen=True)
class Design:
    n_items: int = 10
    thresholds: tuple[float, ...] = (-1.2, 0.0, 1.2)
    slopes: tuple[float, float] = (0.8, 2.2)
    n_traits: int = 1  # uncorrelated, with the items dealt out in turn
    n_reversed: int = 0  # items that run the other way, and have not been reversed
    gaps: float = 0.0
    random_people: float = 0.0  # the share who answer at random
    straight_people: float = 0.0  # the share who give every item the first code
    style_sd: float = 0.0  # of the log of a person's spacing of the thresholds
    # The code for no response, its share of the responses, and how many items have it.
    code: int | None = None
    share: float = 0.0
    n_coded: int | None = None
    skippers: float = 1.0  # the share of the people who give all of those codes


REAL = {
    "Rare categories at both ends": Design(thresholds=RARE_ENDS),
    "A floor, with a rare top category": Design(thresholds=FLOOR),
    "A rare lowest category below a common one": Design(thresholds=(-3.5, 1.0, 2.0)),
    "Weak items, with slopes of 0.3 to 0.7": Design(thresholds=(-6, 0, 6), slopes=(0.3, 0.7)),
    "40 unrelated items": Design(40, RARE_ENDS, n_traits=40),
    "Three subscales, unreversed items and 30% gaps": Design(
        15, RARE_ENDS, n_traits=3, n_reversed=6, gaps=0.3
    ),
    "Extreme response styles": Design(thresholds=RARE_ENDS, style_sd=0.4),
    "A floor, and 5% answer at random": Design(thresholds=FLOOR, random_people=0.05),
    "Rare ends, and 5% answer at random": Design(thresholds=RARE_ENDS, random_people=0.05),
    "Rare ends, and 20% answer at random": Design(thresholds=RARE_ENDS, random_people=0.2),
    "A floor, 3 items unreversed, and 5% always give 1": Design(
        thresholds=FLOOR, n_reversed=3, straight_people=0.05
    ),
}
# Here a third of those who give the lowest code are careless, and at the other end of the trait.
# The code's people are then about average, just as if it meant no response.
AMBIGUOUS = {
    "A rare lowest category below a common one, and 5% answer at random": Design(
        thresholds=(-3.5, 1.0, 2.0), slopes=(1.5, 2.2), random_people=0.05
    )
}
NO_RESPONSE = {
    "0.6% zeros": Design(code=0, share=0.006),
    "0.6% zeros, all from 3% of the people": Design(code=0, share=0.006, skippers=0.03),
    "0.6% zeros, half of the items unreversed": Design(code=0, share=0.006, n_reversed=5),
    "0.6% zeros, three subscales, 30% gaps": Design(15, n_traits=3, gaps=0.3, code=0, share=0.006),
    "0.6% zeros below a floor": Design(thresholds=FLOOR, code=0, share=0.006),
    "2% fives": Design(code=5, share=0.02),
    "10% fives": Design(code=5, share=0.1),
    "2% fives, weak items": Design(thresholds=(-2, 0, 2), slopes=(0.3, 0.7), code=5, share=0.02),
    "3% fives in one item": Design(code=5, share=0.03, n_coded=1),
}


def simulate(design: Design, n: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    shape = (n, design.n_items)
    theta = rng.normal(size=(n, design.n_traits))[:, np.arange(design.n_items) % design.n_traits]
    slopes = rng.uniform(*design.slopes, design.n_items)
    latent = theta - rng.normal(0, 0.3, design.n_items) + rng.logistic(size=shape) / slopes
    latent *= rng.lognormal(0, design.style_sd, (n, 1))
    x = 1.0 + np.searchsorted(design.thresholds, latent)
    x[:, : design.n_reversed] = 5 - x[:, : design.n_reversed]
    x = np.where(rng.random((n, 1)) < design.random_people, rng.integers(1, 5, shape), x)
    x[rng.random(n) < design.straight_people] = 1
    if design.code is not None:
        skips = rng.random(shape) < design.share / design.skippers
        skips &= rng.random((n, 1)) < design.skippers
        skips[:, design.n_coded or design.n_items :] = False
        x[skips] = design.code
    x[rng.random(shape) < design.gaps] = np.nan
    return pd.DataFrame(x)


def share_questioned(design: Design, n: int, n_sets: int) -> float:
    """The share of data sets with a warning of the design's code, or of any code if it has none."""
    start = "The code " if design.code is None else f"The code {design.code} "
    alarms = []
    for seed in range(n_sets):
        try:
            with silenced():
                responses, _ = encode(
                    read_columns(simulate(design, n, seed), Keywords()), Keywords()
                )
        except InputError:  # a small sample can leave a gap among the codes, which is refused
            continue
        alarms.append(any(note.startswith(start) for note in responses.notes))
    return float(np.mean(alarms))


if __name__ == "__main__":
    n_sets = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    rows: list[dict[str, object]] = []
    too_many = []
    for name, design in (REAL | AMBIGUOUS | NO_RESPONSE).items():
        shares = {n: share_questioned(design, n, n_sets) for n in SAMPLE_SIZES}
        rows.append({"Design": name} | {f"{n:,}": f"{share:.1%}" for n, share in shares.items()})
        if name in REAL and max(shares.values()) > 0.02:
            too_many.append(name)
    print(markdown(rows))
    if too_many:
        raise SystemExit(f"Too many false alarms: {'; '.join(too_many)}.")
