"""Write docs/fatigue.csv, the simulated questionnaire of the tutorial.

Six partial credit items measure fatigue and five measure sleep problems, which correlate 0.55. Men
are 0.4 logits less tired than women. The faults: F2 is drawn towards the answer to F1, F5 is 1.4
logits harder for men, and S3 is worded in reverse. One answer in a hundred is missing, coded 9.
"""

from pathlib import Path

import numpy as np
import pandas as pd

N_PEOPLE = 600
LOCATIONS = {"F1": -0.6, "F2": -0.4, "F3": 0.0, "F4": 0.3, "F5": 0.0, "F6": 0.9}
LOCATIONS |= {"S1": -0.5, "S2": -0.2, "S3": 0.0, "S4": 0.3, "S5": 0.6}
STEPS = np.array([-1.1, 0.0, 1.1])


def fatigue_questionnaire():
    rng = np.random.default_rng(1)
    is_man = rng.random(N_PEOPLE) < 0.5
    fatigue, sleep = 1.2 * rng.multivariate_normal([0, 0], [[1, 0.55], [0.55, 1]], N_PEOPLE).T
    fatigue += 0.2 - 0.4 * is_man
    answers = {}
    for name, location in LOCATIONS.items():
        theta = fatigue if name.startswith("F") else sleep
        if name == "F5":
            theta = theta - 1.4 * is_man
        logits = np.cumsum(theta[:, None] - location - STEPS, axis=1)
        logits = np.column_stack([np.zeros(N_PEOPLE), logits])
        if name == "F2":
            logits -= 0.7 * np.abs(np.arange(4) - answers["F1"][:, None])
        answers[name] = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    items = pd.DataFrame(answers) + 1
    items["S3"] = 5 - items["S3"]
    items = items.mask(rng.random(items.shape) < 0.01, 9)
    people = {"id": np.arange(1, N_PEOPLE + 1), "sex": np.where(is_man, "man", "woman")}
    return pd.DataFrame(people).join(items)


if __name__ == "__main__":
    fatigue_questionnaire().to_csv(Path(__file__).parents[1] / "docs" / "fatigue.csv", index=False)
