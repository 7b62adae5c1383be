import pytest
import slow_irt as slow

import irtkit as irt


@pytest.fixture(scope="session")
def mixed():
    """Data with gaps and their fit, with 2, 3, 4, 4, 6 and 4 parameters an item."""
    data, model = slow.simulated(
        ["2pl", "3pl", "grm", "gpcm", "nominal", "4pl"], 500, 1, missing=0.05, top=3
    )
    return data, irt.fit_mml(data, model, mean=0.5, sd=2)
