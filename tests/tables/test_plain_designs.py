"""A design of bare numeric columns is built without formulaic, and must equal formulaic's."""

import numpy as np
import pandas as pd
import pytest

from pymc_brpl._tables.encoding import Encoding

TABLE = pd.DataFrame(np.arange(20.0).reshape(5, 4) ** 2, columns=["x", "center", "a b", "1"])


@pytest.mark.parametrize(
    "terms",
    ["1", "x", "0 + x", "center + x - 1", "`a b` + 1 + x", "`1`", "x + x", "x:center", "scale(x)"],
)
def test_a_design_is_the_one_that_formulaic_builds(terms, monkeypatch):
    def answers(encoding):
        design, names = encoding.design()
        return design.tolist(), names, encoding.terms(), encoding.encode(TABLE[::-2])[0].tolist()

    encoding = Encoding(TABLE, f"y ~ {terms}")
    found = answers(encoding)
    monkeypatch.setattr(Encoding, "_plain", lambda self: None)
    assert found == answers(encoding)
