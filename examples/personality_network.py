"""The network of 25 personality items, and whether that of five differs between women and men."""

from pathlib import Path

import pandas as pd

import pymc_scorematch as pms

data = pd.read_csv(Path(__file__).parent / "data" / "personality.csv")
items = list(data.columns[:25])
data = data.dropna(subset=items).assign(sex=data["gender"].map({1: "male", 2: "female"}))

whole = pms.Regression(" + ".join(items) + " ~ sex + scale(age)", data, "ordinal_graph")
table = whole.network(whole.fit())
print(table.nsmallest(10, "p_adjusted")[["estimate", "se", "p_adjusted"]], end="\n\n")
pms.plot_network(table).figure.savefig("network.png", dpi=100)

by_sex = pms.Regression("N1 + N2 + N3 + N4 + N5 ~ sex + scale(age)", data, "ordinal_graph", edges="~ sex")
print(by_sex.compare_networks(by_sex.fit()))
