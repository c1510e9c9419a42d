"""Networks: precision against exact maximum likelihood, and coverage of interactions."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
from pymc.step_methods.hmc.quadpotential import QuadPotentialFullInv

import pymc_scorematch as pms
from benchmarks import harness
from benchmarks.network_settings import Network, exact_fit
from pymc_scorematch.calibration.calibrated_model import calibration_of, set_constants
from pymc_scorematch.symbolic.derivatives import Transient


@dataclass(frozen=True)
class Setting:
    """A network and the size of its data sets. Each method that takes a seed draws one."""

    network: Network
    rows: int = 1000
    cluster_size: int = 1

    def __str__(self):
        clusters = f" in clusters of {self.cluster_size}" if self.cluster_size > 1 else ""
        return f"{self.network.items} items of {self.network.levels} levels, {self.rows:,} rows{clusters}"

    def regression(self, seed, **options):
        data = self.network.draw(self.rows, np.random.default_rng(seed), self.cluster_size)
        cluster = "cluster" if self.cluster_size > 1 else None
        return pms.Regression(self.network.formula, data, "ordinal_graph", cluster=cluster, **options)

    def covered(self, seed, **options):
        reg = self.regression(seed, **options)
        table = reg.network(reg.fit(progressbar=False))
        return ((table["ci_lower"] <= self.network.truth) & (self.network.truth <= table["ci_upper"])).mean()

    def covered_with_priors(self, seed):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pms.ReliabilityWarning)
            return self.covered(seed, priors={})


class Posterior(Transient):
    """The posterior of a setting of binary items. Calling it returns the share of intervals that hold the truth."""

    def __init__(self, setting, draws=400):
        self.setting, self.network, self.draws = setting, setting.network, draws
        self.cluster = np.arange(setting.rows) // setting.cluster_size if setting.cluster_size > 1 else None

    def draw(self, rng):
        return self.network.draw(self.setting.rows, rng, self.setting.cluster_size)[self.network.names].to_numpy()

    @cached_property
    def model(self):
        items, pairs = self.network.items, len(self.network.truth)
        positions = np.zeros((items, items), dtype=int)
        positions[np.triu_indices(items, 1)] = np.arange(pairs)
        with pm.Model() as model:
            threshold = pm.Normal("threshold", 0, 5, shape=items)[:, None] * np.arange(2.0)
            density = pms.OrdinalGraph(threshold, pm.Normal("interaction", 0, 2, shape=pairs)[positions])
            y = pm.Data("response", self.draw(np.random.default_rng(harness.SEED)).astype(float))
            pms.score_matching("y", density, observed=y, loss="efficient")
        return model

    @cached_property
    def compiled(self):
        """Compiling takes longer than sampling, so each replicate swaps in its response and its calibration."""
        model = pms.calibrate(self.model)
        function = model.logp_dlogp_function(ravel_inputs=True)
        function.trust_input = True
        return model, function

    def __call__(self, seed):
        (model, function), rng = self.compiled, np.random.default_rng(seed)
        y = self.draw(rng).astype(float)
        for each in (self.model, model):
            each["response"].set_value(y)
        calibration = calibration_of(pms.calibrate(self.model, cluster=self.cluster))
        set_constants(model, calibration)
        # As in `sample`, NUTS starts at the estimate and has the sandwich as its metric.
        metric, point, draws = QuadPotentialFullInv(calibration.adjustment.bread, rng=rng), calibration.start, []
        given = {"potential": metric, "logp_dlogp_func": function, "initial_point": point, "rng": rng}
        step = pm.NUTS(model.value_vars, model=model, step_scale=1.5, adapt_step_size=False, **given)
        for _ in range(20 + self.draws):
            point, _ = step.step(point)
            draws.append(point["interaction"])
        lower, upper = np.quantile(draws[20:], [0.025, 0.975], axis=0, method="weibull")
        return ((lower <= self.network.truth) & (self.network.truth <= upper)).mean()


BINARY, CLUSTERED = Setting(Network(10)), Setting(Network(10), cluster_size=5)
ORDINAL = [Setting(Network(10, 3)), Setting(Network(10, 3), cluster_size=5)]
# Each part's tasks, with their settings and numbers of replicates.
PARTS = {
    "fit": [(setting, setting.covered, 200) for setting in (BINARY, CLUSTERED, *ORDINAL)],
    "posterior": [(setting, Posterior(setting), 16) for setting in (BINARY, CLUSTERED)],
    "priors": [(s, s.covered_with_priors, 20) for s in (Setting(Network(20), 150), Setting(Network(16), 50))],
}
TINY, CROWDED = Setting(Network(3), 200), Setting(Network(10), 50)
QUICK_PARTS = {
    "fit": [(BINARY, BINARY.covered, 2)],
    "posterior": [(TINY, Posterior(TINY, draws=20), 2)],
    "priors": [(CROWDED, CROWDED.covered_with_priors, 2)],
}


def precision(network, rows):
    data = network.draw(rows, np.random.default_rng(harness.SEED))
    reg = pms.Regression(network.formula, data, "ordinal_graph")
    table = reg.network(reg.fit(progressbar=False))
    ratio = table["se"] / exact_fit(data[network.names].to_numpy())[1][-len(table) :]
    error = (np.abs(table["estimate"] - network.truth) / table["se"]).max()
    return [Setting(network, rows), f"{ratio.min():.3f} to {ratio.max():.3f}", f"{error:.1f}"]


def main():
    options = harness.study_options(__doc__, ["precision", *PARTS])
    with harness.workers(options) as executor:
        for part in options.only:
            if part == "precision":
                header = ["Setting", "se, relative to exact maximum likelihood's", "Largest error, in se"]
                networks = harness.some(options, (Network(8), Network(5, 5), Network(4, 7)))
                rows = [precision(network, 500 if options.quick else 5000) for network in networks]
            else:
                header, rows = ["Setting", "Data sets", "Coverage"], []
                for setting, task, count in (QUICK_PARTS if options.quick else PARTS)[part]:
                    shares = harness.replicate(task, count, executor, f"{part}: {setting}")
                    error = np.std(shares, ddof=1) / np.sqrt(len(shares))
                    rows.append([setting, len(shares), f"{np.mean(shares):.3f} ({error:.3f})"])
            harness.publish(options, "network-studies.md", f"network {part}", harness.table(header, rows))


if __name__ == "__main__":
    main()
