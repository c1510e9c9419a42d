"""
A size-biased sample: Galton's families
=======================================

How large are families, if you can ask only their children?

Francis Galton (1886) recorded 934 adult children of 205 families. A family of
ten appears ten times among the children, and an only child's family once, so
the sizes that children report are biased upward. The same happens to hospital
stays among today's patients. Here the families are known too, and can check
the answer.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytensor.tensor as pt

import pymc_scorematch as pms

children = pd.read_csv(Path(sys.argv[0]).parent / "data" / "galton.csv")
children = children.rename(columns={"children": "size"})
families = children.drop_duplicates("family")
print(f"Mean size over the children: {children['size'].mean():.2f}")
print(f"Mean size over the families: {families['size'].mean():.2f}\n")

# %%
# State how the sample was drawn
# ------------------------------
# ``log_weight=pt.log`` says that a family's chance of being met is
# proportional to its size, and ``lower=1`` that none is childless. The
# parameters then describe families, though the rows are children. Siblings
# give the same answer, so the families are the independent units.

reg = pms.Regression(
    "size ~ 1",
    children,
    "cmp_mean",
    lower=1,
    log_weight=pt.log,
    cluster="family",
)
fit = reg.fit(progressbar=False)
print(fit.summary()[["estimate", "se"]].round(2))

# %%
# Take the weight away
# --------------------
# ``predict`` describes the recorded response, with its bias. For the families,
# build the density without the weight. Draws from the normal approximation of
# the fit give its mean an interval.


def among_families(params):
    log_mu, nu = np.ravel(params["beta"]), np.ravel(params["nu"])
    return pms.MeanCMP(log_mu, nu, lower=1)


unbiased = among_families(fit.params)
draws = among_families(fit.to_arviz(random_seed=1).posterior)
low, high = np.quantile(draws.mean(), [0.025, 0.975])
print(f"\nFitted mean over families: {unbiased.mean().item():.2f}")
print(f"95% interval: {low:.1f} to {high:.1f}")

sizes = np.arange(1, 16)
fitted = unbiased.pmf(sizes)
panels = {
    "As children report it: the data": (children, sizes * fitted),
    "Among families: the check": (families, fitted),
}
figure, axes = plt.subplots(2, figsize=(5.6, 5.6), layout="constrained")
for ax, (title, (rows, curve)) in zip(axes, panels.items(), strict=True):
    shares = rows["size"].value_counts(normalize=True)
    ax.bar(shares.index, shares, color="0.8", label="Observed")
    ax.plot(sizes, curve / curve.sum(), "o-", color="C3", label="Fitted")
    ax.set(title=title, ylabel="Share", xticks=sizes, ylim=(0, 0.18))
axes[1].set_xlabel("Children in the family")
axes[1].legend(frameon=False)
figure.savefig("family_sizes.png")

# %%
# Answer
# ------
# The children report 6.2 children to a family. Allowing for the bias gives 4.6
# (95% interval 4.3 to 5.1), and the families themselves average 4.56.
#
# The mean is recovered better than the shape: the model expects too few
# families with one child. Small families are the ones that such a sample says
# least about.
