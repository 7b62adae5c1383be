"""The command's --missing, with codes for single columns."""

import re

import numpy as np
import pytest

import irtkit as irt
from irtkit.cli.main import main
from irtkit.cli.messages import with_flags


@pytest.fixture
def regress(tmp_path, capsys):
    """Run `irtkit regress` on data in which ten ages are -99, and return all that it printed."""
    data = irt.datasets.verbal_aggression().iloc[:, :6].set_axis(list("abcdef"), axis="columns")
    irt.fit_cml(data).model.save(tmp_path / "model.json")
    data["age"] = np.where(np.arange(len(data)) < 10, -99, 20 + np.arange(len(data)) % 40)
    data.to_csv(tmp_path / "data.csv", index=False)

    def run(*flags):
        main(["regress", str(tmp_path / "model.json"), str(tmp_path / "data.csv"), "~ age", *flags])
        return "".join(capsys.readouterr())

    return run


def test_the_advice_about_a_code_can_be_followed(regress):
    flag = re.search(r"pass (--missing \S+)\.", regress())[1]
    assert flag == "--missing age=-99"
    assert re.search(r"People +306\n", regress(*flag.split()))
    assert re.search(r"People +306\n", regress("--missing", "a-f=9,AGE=-99--98"))


def test_codes_with_and_without_columns_are_not_mixed(regress):
    assert "Name them for all" in regress("--missing", "9,age=-99")


def test_a_dict_is_spelled_as_a_flag():
    message = "Pass missing={'my age': '#N/A', 'q1': [8, 9]}."
    assert with_flags(message) == "Pass --missing 'my age=#N/A,q1=8,q1=9'."
