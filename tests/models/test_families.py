"""Each family's derivatives against numerical ones, and its probabilities against the formula."""

import numpy as np
import pytest
import slow_irt as slow
from support import assert_close

from irtkit.models.bank import Bank, Item
from irtkit.models.catalogue import MODELS, WITH_PROBIT
from irtkit.responses.levels import Coding

THETA = np.array([-2.3, -0.4, 0.0, 1.1, 3.0])
STEP = 1e-5


@pytest.fixture(
    params=[(m, "logit") for m in MODELS] + [(m, "probit") for m in WITH_PROBIT], ids=str
)
def pair(request):
    model, link = request.param
    item = slow.random_item(model, np.random.default_rng(1), top=3, link=link)
    intercepts = tuple(slow.numbered(item, "intercept"))
    slopes = tuple(slow.numbered(item, "slope")) or (item["slope"],)
    limits = tuple(item[name] for name in ("guessing", "ceiling") if name in item)
    coding = Coding(tuple(range(len(intercepts) + 1)))
    return item, Bank((Item("x", model, coding, slopes, intercepts, limits, link),))


def test_probabilities_and_information(pair):
    item, bank = pair
    assert_close(np.exp(bank.log_probabilities(THETA)[0]), slow.probabilities(item, THETA), 1e-12)
    assert_close(bank.information(THETA)[0], slow.information(item, THETA), 1e-7)


def test_first_and_second_derivatives(pair):
    bank = pair[1]
    [batch] = bank.layout.batches(bank.vector, THETA)
    for j, e in enumerate(STEP * np.eye(len(bank.vector))):
        up, down = (bank.layout.batches(bank.vector + s * e, THETA)[0].log_p for s in (1, -1))
        assert_close(batch.scores[:, :, j], (up - down) / (2 * STEP), 1e-7)
    family, counts = batch.family, np.random.default_rng(0).random(batch.log_p.shape)

    def first(z):
        log_p = family.log_probabilities(z)
        return np.exp(log_p)[:, :, None] * family.scores(z, log_p)

    curvature = family.curvature(batch.z, batch.log_p, counts)
    for m, e in enumerate(STEP * np.eye(batch.z.shape[1])[:, :, None]):
        second = (first(batch.z + e) - first(batch.z - e)) / (2 * STEP)
        expected = (second * (counts / np.exp(batch.log_p))[:, :, None]).sum(axis=1)
        assert_close(curvature[:, m], expected, 1e-5)


def test_far_tails_stay_finite(pair):
    far = np.array([-300.0, 300.0])
    assert np.isfinite(pair[1].log_probabilities(far)).all()
    assert_close(np.exp(pair[1].log_probabilities(far)).sum(axis=1), 1, 1e-12)
    assert_close(pair[1].information(far), 0, 1e-12)
