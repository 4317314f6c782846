"""A real table on which the fitted split is wrong, and looks certain."""

import pytest
from statsmodels.datasets import modechoice

from mixreg_sp.exceptions import MisfitWarning

from ..helpers import fit


def test_a_sure_but_wrong_split_is_told_of_membership():
    # Travel costs against times (Greene and Hensher, 1997): flights are short and dear.
    by_cost = [80, 0, 15, 0, 25, 10, 0.5]
    with pytest.warns(MisfitWarning, match='moves.*concomitant="~ invt"'):
        fit(
            modechoice.load_pandas().data,
            "invc ~ invt",
            {"start_params": by_cost, "order": "start"},
        )
