"""The case study of Xu, Scealy, Wood and Zou (2022): articles published by doctoral students.

The data are from J. S. Long (1990); see data/README.md. Plots are saved in the working directory.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_scorematch as pms

FORMULA = "y ~ fem + mar + scale(kid5) + scale(phd) + scale(ment)"
PRINTED = {
    "paper's estimate": [-0.3141, -0.0893, 0.0445, -0.0705, 0.0693, 0.0830, 0.2564],
    "paper's se": [0.1022, 0.0749, 0.0844, 0.0421, 0.0394, 0.0347, 0.0827],
}


def load():
    """Keep the students who published, and count their articles after the first."""
    data = pd.read_csv(Path(__file__).parent / "data" / "biochemists.csv").query("art > 0")
    return data.assign(y=data["art"] - 1, mar=pd.Categorical(data["mar"], ["Single", "Married"]))


def build_model(data):
    numbers = data[["kid5", "phd", "ment"]]
    dummies = pd.DataFrame({"intercept": 1, "female": data["fem"] == "Women", "married": data["mar"] == "Married"})
    design = dummies.join((numbers - numbers.mean()) / numbers.std()).astype(float)
    with pm.Model(coords={"coef": design.columns}) as model:
        beta = pm.Normal("beta", 0, 2.5, dims="coef")
        nu = pm.HalfNormal("nu", 2)
        pms.score_matching("y", pms.CMP(log_lam=design.to_numpy() @ beta, nu=nu), observed=data["y"])
    return model


def held_out_mse(data, seed, family="cmp"):
    order = np.random.default_rng(seed).permutation(len(data))
    train, test = data.iloc[order[:448]], data.iloc[order[448:]]
    regression = pms.Regression(FORMULA, train, family)
    predicted = regression.predict(regression.fit(), test)["estimate"]
    return ((test["y"] - predicted) ** 2).mean(), ((test["y"] - train["y"].mean()) ** 2).mean()


def main():
    data = load()
    model = build_model(data)

    fit = pms.fit_map(model, use_prior=False)
    print("The fit beside the paper's table. The paper's search stopped a little short of the minimum.\n")
    print(fit.summary()[["estimate", "se"]].assign(**PRINTED).round(4), end="\n\n")

    idata = pms.sample(model=model, random_seed=1)
    print("\nThe sandwich beside the calibrated posterior.\n")
    print(pms.compare_uncertainty(fit, idata).drop(columns=["z", "p_value"]).round(3).to_string(), end="\n\n")
    pms.plot_uncertainty(fit, idata).figure.savefig("uncertainty.png", dpi=120)

    replicates = pms.bootstrap(fit, 1000, random_seed=1)
    print(replicates, end="\n\n")
    figure, axes = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")
    pms.plot_bootstrap(replicates, ax=axes[0])
    pms.plot_pit(fit, random_seed=1, ax=axes[1])
    pms.plot_rootogram(fit, ax=axes[2])
    figure.savefig("diagnostics.png", dpi=120)

    print(pms.dispersion_test(fit))
    mse, baseline = np.transpose([held_out_mse(data, seed) for seed in range(1, 21)])
    print(f"Test MSE on a 448/192 split: {mse[0]:.2f}, and {baseline[0]:.2f} without covariates.")
    print(f"Over 20 splits it runs from {mse.min():.2f} to {mse.max():.2f}.")
    print(f"Its median is {np.median(mse):.2f}, and {np.median(baseline):.2f} without covariates.")
    print("The paper reports 2.64 on a split of its own.")

    print("\nThe same model with coefficients on the log mean, and the efficient loss.\n")
    print(pms.Regression(FORMULA, data, "cmp_mean").fit(), end="\n\n")
    mse = np.array([held_out_mse(data, seed, "cmp_mean")[0] for seed in range(1, 21)])
    print(f'Test MSE of "cmp_mean" on the same split: {mse[0]:.2f}.')
    print(f"Over the 20 splits it runs from {mse.min():.2f} to {mse.max():.2f}, with median {np.median(mse):.2f}.")
    print("Saved uncertainty.png and diagnostics.png.")


if __name__ == "__main__":
    main()
