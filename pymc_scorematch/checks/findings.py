"""What the checks find, as values, and the one place where findings become warnings and notes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from pymc_scorematch.errors import BoundaryWarning, ReliabilityWarning, listing, warn

_MISFIT = "The fitted density does not describe {term!r}: "
_SMALL = "A typical row shares its value of {name} with only {others:.1g} others, and "
_EXACT = 'loss="likelihood" where the density has one'
_LITTLE = (
    " little of their own spread, which can bias the group sd and the dispersion by 5% or more. "
    f"Use {_EXACT}, or cluster= in the place of the effects."
)
_RATE = (
    "The responses are {side} dispersed than the family allows, given the effects of {name}: the learning rate is "
    "{ratio:.2g} times the one that the fitted density implies. "
)
# A result keeps these in its notes.
_NOTED = {
    "improper": _MISFIT + "it is no distribution at {rows}. {remedy}",
    "means far out": _MISFIT + "its mean is as far out as {mean:.3g} at {rows}, while the responses lie between "
    "{low:g} and {high:g}. {remedy}",
    "means off": _MISFIT + "its means average {mean:.3g} where the responses average {observed:.3g}, and are off by "
    "{error:.3g} in a typical row, most at {rows}. {remedy}",
    "mass far out": _MISFIT + "it is higher far outside the responses than at them, and may be no distribution, at "
    "{rows}. {remedy}",
    "rate far": _RATE + "The estimates are then not those of this family's mixed model. {remedy}",
    "rate off": _RATE + "That puts {label} {distance:.1f} standard errors from maximum likelihood. {remedy}",
    "no total": _MISFIT + "it has no finite total at {rows}, since its mass does not fall off toward the edge of its "
    "support, as with a Dirichlet alpha of 0 or less. Keep the parameters in their range, or choose another density.",
    "near kink": "The log density of {term!r} has nearly a kink in y, as a smoothed absolute value or a power of "
    "abs(y - mu) has. A loss that takes derivatives in y then has many minima, and its standard errors may be far "
    'too small. Use loss="moves", which takes none.',
    "long moves": "The moves of {term!r} are long beside the spread of the fitted density, so few rows inform the fit, "
    "and neither the estimates nor their errors are reliable. Pass loss=MovesLoss(steps=...) with shorter steps.",
    "rough loss": "The loss is far from quadratic within one standard error of the estimate, so the standard errors "
    'are not reliable. The usual causes are few rows, and a sharp peak in logp, for which use loss="moves".',
    "overstretched": "The priors put the estimate where the loss is far from quadratic, so the curvature calibration "
    'misplaces it, and neither it nor its standard error is reliable. Use calibration="magnitude".',
    "stale window": "The robust loss of {term!r} was centred on other data, and takes most of these responses for "
    "outliers. Build the model again on the present data.",
    "few clusters": "With only {count} clusters, {cov_type} standard errors are too small and intervals too narrow. "
    'Use cov_type="HC3".',
    "leverage": "A few {units} have so much leverage that {cov_type} standard errors are much too small. The "
    'jackknife gives larger ones for {ratios}. Use cov_type="HC3".',
    "no root": "The counts {labels} do not follow a CMP given the others, as happens with overdispersion or extra "
    "zeros (score test, p = {p_value:.1g}). The interactions make up for those margins, and so join counts that are "
    'independent. Pass formulas={{"root": "~ 1"}}, or for items on a fixed scale use "ordinal_graph".',
    "fractional weights": "The weights of {term!r} are not whole numbers, yet were taken as frequencies, which count "
    "repeated rows. For survey or inverse-probability weights that gives wrong standard errors: pass "
    'weight_type="sampling". If they are frequencies, pass weight_type="frequency".',
    "plateau": "{share:.0%} of the draws (chains {labels}) lie on the plateau of the bounded loss, far from the "
    "estimate, where only the prior holds them. Do not use this posterior. Tighten the priors, start the chains at "
    'the estimate, or use loss="efficient", which has no plateau.',
    "spread": "The posterior sd and the sandwich standard error disagree for {labels}. Unless the chains failed to "
    "mix, there are too few rows for the large-sample theory behind both, and neither interval is reliable. Use more "
    "data, fewer parameters or tighter priors.",
    "stuck": "The independence sampler stayed at one point for {draws} draws, so the posterior has a tail that its "
    'proposal rarely reaches, and these intervals cannot be trusted. Use sampler="nuts".',
}
_MESSAGES = _NOTED | {
    "edge": "The estimate lies on the edge of its range: {values}. The data would put it beyond the edge, and the "
    "other estimates are conditional on it. Standard errors ignore the edge, so Wald intervals and p-values are "
    "rough; prefer sample or bootstrap. {advice}",
    "unmeasured": "The data cannot show the sampling error of {labels}: it rests on a single row or cluster, or the "
    "loss is flat there. Its standard error borrows the average spread of the other parameters and is only a guide. "
    "Merge rare levels, or fix the parameter.",
    "few effective rows": "The standard error of {labels} rests in effect on fewer than 3 rows, so neither it nor the "
    "estimate is reliable. The usual causes are a few extreme rows, and a parameter that only weighs modes with a gap "
    "between them, which score matching cannot see.",
    "needs priors": "The data alone cannot give these estimates and their errors: there is an empty cell, a collinear "
    "column, or more parameters than rows or clusters. The fit leans on the priors, so try others too.",
    "no derivative": "{labels} has no derivative at the estimate, so its standard error is missing. Use sample, "
    "bootstrap or fit.to_arviz() for its uncertainty.",
    "small groups, plateau": _SMALL + "the paper's loss is bounded. In such groups it drifts onto its plateau, where "
    f'the group sd and the dispersion grow without limit. Use loss="efficient", or {_EXACT}.',
    "small groups, bounded": _SMALL + "the loss is bounded, which can bias the group sd and the dispersion by 5% to "
    f'10%. Use loss="efficient", or {_EXACT}.',
    "small groups": _SMALL + "such groups say" + _LITTLE,
    "small groups, low counts": _SMALL + "the mean count is under 1. Such groups say" + _LITTLE,
    "zero sd": "sd_{name} is estimated as 0, the edge of its range: the groups differ no more than their rows would "
    "by chance. Every effect is 0, and the other estimates are those without the group term. The interval shows how "
    "large an sd the data allow; sample carries that doubt into the effects.",
    "few groups": "The standard errors rest on only {count} groups or clusters, for {parameters} parameters. They are "
    "rough, joint tests are unreliable, and sd_{name} tends to be too small. Prefer sample, or make {name} an "
    "ordinary factor.",
    "single group": "{labels} rests on a single group or cluster, so the data cannot show its sampling error. Its "
    "standard error trusts the model, and is only a guide. Merge rare levels.",
    "rough quadrature": "The integral over the effects of {name} has not settled at {nodes} nodes, so the estimates "
    "may be off by {error:.1g} standard errors. Use sample.",
}
_WORDINGS = {
    "labels": listing,
    "values": lambda values: listing(f"{label} = {value:g}" for label, value in values.items()),
    "ratios": lambda ratios: listing(f"{label} ({ratio:.1f} times)" for label, ratio in ratios.items()),
    "rows": lambda rows: (
        f"positions {listing(sorted(rows[:5]))}{' and others' * (len(rows) > 5)} among the fitted rows"
    ),
}


@dataclass(frozen=True)
class Finding:
    """A reason to doubt a result: its `kind`, and the `facts` that the message of that kind names."""

    kind: str
    facts: Mapping[str, Any]

    @property
    def category(self) -> type[Warning]:
        return BoundaryWarning if self.kind in ("edge", "zero sd") else ReliabilityWarning

    def __str__(self) -> str:
        worded = {name: _WORDINGS[name](fact) if name in _WORDINGS else fact for name, fact in self.facts.items()}
        return _MESSAGES[self.kind].format(**worded)


def report(findings: Iterable[Finding]) -> list[str]:
    """Warn of each finding, and return the notes that a result keeps of them."""
    notes = []
    for finding in findings:
        warn(str(finding), finding.category)
        if finding.kind in _NOTED:
            notes.append(f"Warning: {finding}")
    return notes
