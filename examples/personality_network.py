"""
A network with gaps: personality items
======================================

Do the answers to a personality test hang together alike in women and men?

In the SAPA project (Revelle, Wilt and Rosenthal, 2010), 2,800 people rated 25
statements about themselves from 1 to 6. There are five for each of five
traits: agreeableness (A), conscientiousness (C), extraversion (E), neuroticism
(N) and openness (O). The normaliser of a network of these items is a sum over
6²⁵ ways to answer.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_scorematch as pms

people = pd.read_csv(Path(sys.argv[0]).parent / "data" / "personality.csv")
people["sex"] = people["gender"].map({1: "men", 2: "women"})
items = list(people.columns[:25])

print(people["sex"].value_counts().to_string(header=False))
print(f"{people[items].isna().any(axis=1).sum()} people skipped an item.")

# %%
# One network for everyone
# ------------------------
# ``missing="integrate"`` keeps the people who skipped an item. It assumes that
# a gap does not depend on the missing answer, given the rest of the row. Sex
# and age may shift each item, so that they do not pass for links between
# items.

formula = " + ".join(items) + " ~ sex + scale(age)"
pooled = pms.Regression(formula, people, "ordinal_graph", missing="integrate")
fit = pooled.fit(progressbar=False)
edges = pooled.network(fit)

same_trait = edges["first"].str[0] == edges["second"].str[0]
found = edges["p_adjusted"] <= 0.05
for name, pairs in {"within": same_trait, "between": ~same_trait}.items():
    print(f"Linked {name} traits: {found[pairs].sum()} of {pairs.sum()} pairs")

# %%
# ``plot_network`` finds a layout by itself. This one gives each trait a ring.

ring = np.exp(2j * np.pi * (np.arange(5) / 5 + 0.25))
places = np.add.outer(2.6 * ring, ring).ravel()
positions = {i: (z.real, z.imag) for i, z in zip(items, places, strict=True)}

figure, ax = plt.subplots(figsize=(5.6, 5.6), layout="constrained")
pms.plot_network(edges, positions=positions, ax=ax)
figure.savefig("personality_network.png")

# %%
# A line joins two items that are associated given all the others. The widest
# joins N1 and N2, which ask about anger and about irritation. Many negative
# lines end at an item that is worded in reverse, such as A1, C4 or E2.
#
# Evidence and centrality
# -----------------------
# A pair without a line may be independent, or merely in doubt.
# ``select_edges`` tells these apart by a Bayes factor for each. An item's
# strength is the sum of its absolute edges, and its interval includes the
# doubt about which they are.

network = pooled.select_edges(fit, random_seed=1)
print(network.edges["verdict"].value_counts().to_string(header=False))
strength = network.centrality().loc["strength"].nlargest(3, "estimate")
print(f"\n{strength[['estimate', 'ci_lower', 'ci_upper']].round(2)}")

ax = pms.plot_centrality(network)
ax.figure.savefig("personality_centrality.png")

# %%
# Women and men
# -------------
# ``edges="~ sex"`` gives each sex its own interactions. ``compare_networks``
# tests them all at once by permuting the sexes, and then each pair.

by_sex = pms.Regression(
    formula, people, "ordinal_graph", edges="~ sex", missing="integrate"
)
fit = by_sex.fit(progressbar=False)
test = by_sex.compare_networks(fit, random_seed=1)
largest = test.edges.nlargest(3, "statistic")
print(f"\n{test}\n")
print(largest[["estimate", "p_value", "p_adjusted"]].round(3))

# %%
# Drawn on one layout, the women's network has more lines. That is no evidence
# of a difference: there are twice as many women, so weaker links reach
# significance.

tables = {s: by_sex.network(fit, at={"sex": s}) for s in ("women", "men")}
figure, axes = plt.subplots(2, figsize=(5.6, 10.5), layout="constrained")
pms.plot_network(tables, positions=positions, ax=axes)
figure.savefig("personality_by_sex.png")

# %%
# Answer
# ------
# The outline is shared, but the networks are not equal (p = 0.006). No single
# pair can be named once the 300 tests are allowed for: the smallest adjusted
# p-value is 0.13, although that pair's own is 0.001.
#
# In the network for everyone, links gather within the traits. There 40 of 50
# pairs are linked, against 40 of 250 between traits. The Bayes factors call
# 103 edges present, and leave the other 197 undecided. The strongest item is
# N1, on anger, at 1.25, but the next two are well within its interval.
