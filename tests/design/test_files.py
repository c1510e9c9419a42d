"""Files as people and spreadsheets save them. Each gives the clean result, or a message with the cause and remedy."""

import io

import numpy as np
import pandas as pd
import pytest

import pymc_scorematch as pms
from tests.support import count_frame, finds

DATA = count_frame(60).assign(g=["né", "b"] * 30, id=[f"s{i // 3}" for i in range(60)], last=1.5)
TEXT = DATA.to_csv(index=False, lineterminator="\n")
HEADER, *LINES = TEXT.splitlines()


def regression(text, formula="y ~ x + g", **options):
    return pms.Regression(formula, pd.read_csv(io.StringIO(text)), "cmp_mean", **options)


REFUSED = {
    "wrong separator. Pass sep=';'": TEXT.replace(",", ";"),
    "' y' has spaces.*skipinitialspace=True": TEXT.replace(",", ", "),
    "'Report', .* skiprows=": "Report,,,,\n" + TEXT,
    "'My report'. .* skiprows=": "My report\n" + TEXT,
    "header is not .* names=": "\n".join(LINES),
    r"' ' in 1 row \(position 60\).*na_values=": TEXT + "0.5, ,b,s1,1",
    r"'y', 'x', 'g' in 2 rows \(positions 60, 61\). Fill them": TEXT + ",,,,\n,,,,\n",
    "'x' in 60 rows .* No row is complete": DATA.assign(x=np.nan).to_csv(index=False),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_misread_file_is_refused_with_its_remedy(message):
    with pytest.raises(pms.DataError, match=message):
        regression(REFUSED[message])


DOUBTED = {
    r"replace\('b.', 'b'\)": TEXT.replace(",b,", ",b.,", 1),
    r"'n\\xe9' and 'ne\\u0301'": TEXT.replace("é", "e\u0301", 1),
    r"replace\('s0 ', 's0'\)": TEXT.replace("s0", "s0 ", 1),
    "row of totals": f"{TEXT}0,{DATA['y'].sum()},b,s1,1",
}


@pytest.mark.parametrize("message", DOUBTED)
def test_a_slip_that_would_change_the_fit_brings_a_warning(message):
    with pytest.warns(pms.ReliabilityWarning, match=message):
        regression(DOUBTED[message], cluster="id")


def test_columns_that_a_final_separator_has_shifted_bring_a_warning():
    with finds("misread file", naming="index_col=False"):
        regression(HEADER + "\n" + ",\n".join(LINES) + ",", "x ~ 1")
    pms.Regression("y ~ x", DATA.assign(last=np.nan)[DATA["x"] > 0])


def test_ids_may_differ_in_case_and_levels_in_sign():
    regression(TEXT.replace("s0", "S1").replace("né", "b+"), cluster="id")


def test_a_failed_fit_names_the_mistyped_level():
    items = pd.DataFrame(np.random.default_rng(0).integers(0, 2, (60, 3)), columns=list("abc"))
    items["g"] = ["mael", *["female", "male"] * 29, "male"]
    with pytest.raises(pms.ConvergenceError, match=r"Fewer than 5 rows inform g\[mael\].*mistyped"):
        pms.Regression("a + b + c ~ g", items, "ordinal_graph").fit()


def test_an_absent_column_is_traced_to_its_argument():
    with pytest.raises(pms.DataError, match=r"no column 'np.log\(last\)'.*offset= takes a column's name"):
        regression(TEXT, offset="np.log(last)")
    with_offset = regression(TEXT, offset="last")
    with pytest.raises(pms.DataError, match=r"no column 'last'.*New rows need it as their offset"):
        with_offset.predict(with_offset.fit(), DATA[["x", "g"]])
