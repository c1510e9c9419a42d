"""
Counts with zeros and groups: begging owls
==========================================

Do barn owl nestlings call less when they have been fed?

Roulin and Bersier (2007) counted the nestlings' calls before each of 599
visits by a parent to 27 nests. A brood was either given extra food or deprived
of it. Many counts are 0, larger broods call more, and the visits to one nest
are not independent.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_scorematch as pms

owls = pd.read_csv(Path(sys.argv[0]).parent / "data" / "owls.csv")
owls = owls.rename(
    columns={
        "SiblingNegotiation": "calls",
        "FoodTreatment": "food",
        "SexParent": "parent",
        "ArrivalTime": "hour",
        "Nest": "nest",
    }
)
owls["log_brood"] = np.log(owls["BroodSize"])

# %%
# Are there too many zeros?
# -------------------------
# Both models have an intercept for each nest, and an offset that makes the
# mean proportional to the size of the brood. The second adds a chance of an
# extra zero, which may depend on the food.

formula = "calls ~ food + parent + center(hour) + (1 | nest)"
plain = pms.Regression(formula, owls, "negative_binomial", offset="log_brood")
reg = pms.Regression(
    formula, owls, "cmp_mean", offset="log_brood", zero_inflation="~ food"
)
fit = reg.fit(progressbar=False)

figure, axes = plt.subplots(2, figsize=(5.6, 6), layout="constrained")
pms.plot_rootogram(plain.fit(progressbar=False), ax=axes[0])
pms.plot_rootogram(fit, ax=axes[1])
axes[0].set_title("Negative binomial")
axes[1].set_title("Zero-inflated CMP")
figure.savefig("owl_rootograms.png")

# %%
# Under a right model the bars end near the zero line. The negative binomial
# expects too few zeros and far too many ones, and the second model mends both.
#
# What does food change?
# ----------------------
# ``beta`` acts on the log of the mean count apart from the extra zeros, and
# ``delta`` on the log odds of an extra zero.

print(fit.summary()[["estimate", "ci_lower", "ci_upper"]].round(2))

# %%
# Marginal effects join the two parts, in calls for each visit. With
# ``kind="zero"`` they give the change in the chance of silence.

print(f"\n{reg.marginal_effects(fit)}")
print(f"\n{reg.marginal_effects(fit, kind='zero')}")

# %%

# sphinx_gallery_thumbnail_number = 2
figure, ax = plt.subplots(figsize=(5.6, 3.8), layout="constrained")
for food in ("Deprived", "Satiated"):
    at = {"food": food, "log_brood": np.log(4)}
    pms.plot_mean(reg, fit, "hour", at=at, ax=ax)
ax.legend(ax.lines, ["Deprived", "Satiated"], frameon=False)
ax.set(xlabel="Hour (24 is midnight)", ylabel="Mean calls of a brood of four")
figure.savefig("owl_calls.png")

# %%
# Answer
# ------
# Yes. A fed brood makes 3.6 fewer calls before a visit (95% interval 1.8 to
# 5.4). The clear part of that is silence, whose chance rises by 0.27 (0.15 to
# 0.38). Apart from the extra zeros, the effect of food is uncertain: -0.21 on
# the log of the mean (-0.52 to 0.10).
#
# Calls also fall through the night, by 0.7 for each hour. There is no sign
# that the parent's sex matters.
