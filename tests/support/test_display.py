"""How results show themselves, as text and as HTML."""

import pickle

import irtkit as irt


def test_results_pickle_and_show_themselves(lsat7):
    data = lsat7.rename(columns={"item1": "<b>"})
    fit = irt.fit_jml(data)
    test = irt.martin_lof(data, {"<b>": "<b> item2", "rest": "item3-item5"}, bootstrap=9)
    for result in (fit, fit.model, irt.residual_fit(fit), irt.sum_score_fit(fit), test):
        assert "<b>" in repr(result)
        assert "&lt;b&gt;" in result._repr_html_()
        assert str(pickle.loads(pickle.dumps(result))) == str(result)
