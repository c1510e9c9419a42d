"""Wald tests of linear hypotheses."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints
from scipy import special

from pymc_scorematch.covariance.units import Units
from pymc_scorematch.display import Summary
from pymc_scorematch.engine.problem import Problem, TotalLoss
from pymc_scorematch.errors import suggestion
from pymc_scorematch.numerics.matrices import Spectrum, block

Hypothesis = str | Sequence[str] | Mapping[str, float]


@dataclass(frozen=True)
class WaldTest:
    """The result of a test. `reference` names the null distribution, which is usually chi-squared.

    Attributes
    ----------
    hypothesis : str
    statistic : float
    df : int
    p_value : float
    estimates : DataFrame or None
        From `Fit.wald_test`, the `estimate`, `se`, `ci_lower` and `ci_upper` of each linear combination.

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> fit = pms.Regression("art ~ ment", students, "cmp_mean").fit()
    >>> test = fit.wald_test("nu = 0.4")
    >>> test.reference, round(test.statistic, 2), round(test.p_value, 3)
    ('chi2(1)', 3.14, 0.076)
    """

    hypothesis: str
    statistic: float
    df: int
    p_value: float
    estimates: Summary | None = field(default=None, compare=False, kw_only=True)

    @property
    def reference(self) -> str:
        """The distribution to which the statistic is referred."""
        return f"chi2({self.df})"

    def __repr__(self) -> str:
        line = f"Wald test of {self.hypothesis}: {self.reference} = {self.statistic:.4g}, p = {self.p_value:.3g}"
        return line if self.estimates is None else f"{line}\n{self.estimates!r}"


@dataclass(frozen=True, repr=False)
class FTest(WaldTest):
    """A Wald test under HC3: `statistic` is divided by `df`, and referred to F on `df` and `df_denominator`."""

    df_denominator: float

    @property
    def reference(self) -> str:
        return f"F({self.df}, {self.df_denominator:g})"


@dataclass(frozen=True, repr=False)
class HotellingTest(WaldTest):
    """A Wald test whose covariance sums over so few `units` that `statistic` is referred to Hotelling's T2."""

    units: float

    @property
    def reference(self) -> str:
        return f"T2({self.df}, {self.units:.3g})"


def spelt(factors: np.ndarray, labels: Sequence[str]) -> str:
    """Write out a linear combination, with its positive terms first."""
    text = ""
    for place in sorted(np.flatnonzero(factors).tolist(), key=lambda place: factors[place] < 0):
        size = abs(factors[place])
        text += f" {'-' if factors[place] < 0 else '+'} {f'{size:g} * ' * int(size != 1)}{labels[place]}"
    return text.removeprefix(" + ").strip()


def parse(hypothesis: Hypothesis, labels: Sequence[str]) -> tuple[str, list[int], np.ndarray, np.ndarray]:
    """Return the hypothesis as text, the positions of the labels in it, and R and r of R x = r."""
    if isinstance(hypothesis, Mapping):
        hypothesis = [f"{label} = {value}" for label, value in hypothesis.items()]
    text = hypothesis if isinstance(hypothesis, str) else ", ".join(hypothesis)
    position = {label: index for index, label in enumerate(labels) if label in text}
    # Labels hold brackets, commas and spaces, so they are taken out before the parser sees the text.
    known = "|".join(re.escape(label) for label in sorted(position, key=len, reverse=True)) or "(?!)"
    used: dict[str, int] = {}

    def substitute(match: re.Match[str]) -> str:
        if match["label"] is not None:
            used[f"x{position[match[0]]}"] = position[match[0]]
            return f"x{position[match[0]]}"
        if match["number"] is None:
            raise ValueError(
                f"The hypothesis names {match[0]!r}, which is no row of the summary. {suggestion(match[0], labels)} "
                "For whole terms there is Regression.wald_test_terms."
            )
        return np.format_float_positional(float(match[0]), trim="-")

    pattern = rf"(?P<label>{known})(?![\w\[])|(?P<number>(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)|[^\W\d]\w*(\[[^\]]*\])?"
    # A zero in front lets the parser read a leading minus sign.
    plain = re.sub(r"(^|[=,(])\s*-", r"\1 0 -", re.sub(pattern, substitute, text).replace("==", "="))
    plain = re.sub(r"([*/])\s*-\s*([\w.]+)", r"\1 (0 - \2)", plain)
    # The parser would read a = b = c as the one equation a - b - c = 0.
    chains = [part.split("=") for part in plain.split(",")]
    plain = ", ".join(f"{a} = {b}" for sides in chains for a, b in pairwise(sides if len(sides) > 1 else [*sides, "0"]))
    try:
        constraints = LinearConstraints.from_spec(plain, list(used))
    except (FormulaicError, RuntimeError, ValueError, IndexError, KeyError) as error:
        raise ValueError(
            f'Cannot read {text!r} as linear equations such as "nu = 1, beta[a] = 2 * beta[b]".'
        ) from error
    matrix, values = np.asarray(constraints.constraint_matrix), np.asarray(constraints.constraint_values)
    return text, list(used.values()), matrix, values


def wald(text: str, difference: np.ndarray, root: np.ndarray, df: float = np.inf) -> WaldTest:
    """Test that a vector with covariance root root' has mean zero. `df` are those of the covariance."""
    if np.isnan(root).any():
        raise ValueError(f"{text!r} concerns a quantity without a standard error. Use sample or bootstrap for it.")
    scale = np.maximum(np.linalg.norm(root, axis=1), 1e-300)
    vectors, sds, _ = np.linalg.svd(root / scale[:, None], full_matrices=False)
    if not len(difference) or len(sds) < len(difference) or sds.min() < 1e-11:
        raise ValueError(
            f"The equations in {text!r} repeat each other, or concern no quantity that varies. Remove one."
        )
    statistic = float(((difference / scale @ vectors / sds) ** 2).sum())
    if np.isfinite(df):
        ratio = statistic / len(difference)
        return FTest(text, ratio, len(difference), float(special.fdtrc(len(difference), df, ratio)), df)
    return WaldTest(text, statistic, len(difference), float(special.chdtrc(len(difference), statistic)))


def effective_units(problem: Problem, theta: np.ndarray, units: Units, directions: np.ndarray) -> float:
    """Return how many normal units would give some linear functions of theta as noisy a covariance as they have.

    With q functions, whose whitened influences a have the squared lengths h, that is q (q + 2) / sum of h^2. A
    comparison with a small group has about as many as that group.
    """
    used = problem.in_loss
    hessian = TotalLoss(problem, problem.learning_rates).expand(theta).hessian
    outer = np.zeros(directions.shape)
    outer[used] = Spectrum(block(hessian, used)).solve(directions[used])
    influences = [np.zeros((len(term.y), outer.shape[1])) for term in problem.terms]
    for index, term in enumerate(problem.terms):
        for rows, gradients in problem.row_gradients(index, theta):
            influences[index][rows] = term.learning_rate * (gradients @ outer)
    totals = units.totals(problem, influences)
    vectors, values, _ = np.linalg.svd(totals / np.maximum(np.linalg.norm(totals, axis=0), 1e-300), full_matrices=False)
    # A function of parameters that no term reads owes nothing to the meat.
    count = np.count_nonzero(values > 1e-10)
    if not count:
        return np.inf
    lengths = (vectors[:, :count] ** 2).sum(axis=1)
    return float(count * (count + 2) / (lengths**2 / np.maximum(units.repeats(problem), 1)).sum())


def true_level(equations: int, units: float) -> float:
    """Return how often a chi-squared test at the 5% level rejects, if its statistic follows Hotelling's T2."""
    return hotelling(WaldTest("", special.chdtri(equations, 0.05), equations, 0.05), units).p_value


def hotelling(test: WaldTest, units: float) -> WaldTest:
    """Return the test that allows for the noise in a meat that sums over so many rows or clusters."""
    spare = max(units - test.df, 0.0)
    ratio = test.statistic / (1 if isinstance(test, FTest) else test.df) * spare / units
    p_value = float(special.fdtrc(test.df, spare, ratio)) if spare else 1.0
    if isinstance(test, FTest):
        return FTest(test.hypothesis, ratio, test.df, p_value, spare)
    return HotellingTest(test.hypothesis, test.statistic, test.df, p_value, units)
