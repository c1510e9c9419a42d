import numpy as np
import pandas as pd

from tests.storage.rules import moved


def test_the_rule_marks_what_moves_too_far_or_loses_its_value():
    recorded = {"estimate": [1, 1, 1, 1, 1], "se": [2, 2, 2, np.nan, np.nan]}
    found = {"estimate": [1.09, 1.11, np.nan, 1, 1.001], "se": [2.11, 1.91, np.nan, np.nan, 2]}
    table = pd.DataFrame(found, index=list("abcde"))
    assert moved(table, recorded) == (["b", "c", "e"], ["a", "c", "e"])
