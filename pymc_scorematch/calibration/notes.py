"""How a result describes its terms, its covariance and its calibration."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_scorematch.covariance.sandwich import Settings
from pymc_scorematch.engine.source import TermData
from pymc_scorematch.errors import Finding, as_notes, listing

POSTERIOR_FORMAT = 1


def describe_terms(terms: Sequence[TermData]) -> list[str]:
    """Say which data, density and loss each term has."""
    lines = []
    for term in terms:
        weighted = "" if term.weights is None else f" (total weight {term.weights.sum():g})"
        lines += [f"Term {term.name}: {term.description}, {len(term.y)} rows{weighted}", f"Loss: {term.loss!r}"]
    return lines


def describe_meat(settings: Settings) -> str:
    """Say which covariance was used."""
    name = "HC3 by its average factor" if settings.cov_type == "HC3" and settings.roles else settings.cov_type
    return ", ".join(filter(None, [name, settings.units.describe()]))


def describe_calibration(method: str | None, rates: Sequence[float] | np.ndarray) -> str:
    """Say which calibration was used, and its rates."""
    return f"Calibration: {method or 'none'}, learning rate {listing(f'{rate:.4g}' for rate in rates)}"


def posterior_attrs(
    terms: Sequence[TermData],
    settings: Settings,
    rates: np.ndarray,
    source: str = "",
    effects: Sequence[str] = (),
) -> dict[str, Any]:
    """Describe a posterior's calibration, which was made at `source`, in values that netCDF can hold."""
    calibration = describe_calibration(settings.calibration, rates)
    if settings.calibration:
        calibration += f", from the sandwich ({describe_meat(settings)}) at {source}"
    if effects:
        calibration += f", with the effects {listing(effects)}"
    return {
        "scorematch_format": POSTERIOR_FORMAT,
        "calibration": settings.calibration or "none",
        "calibration_from_pilot": int(settings.roles is not None),
        "effects": ", ".join(effects),
        "learning_rate": float(rates[0]) if len(rates) == 1 else rates,
        "cov_type": settings.cov_type,
        "notes": "\n".join([*describe_terms(terms), calibration]),
    }


def with_findings(attrs: Mapping[str, Any], findings: Sequence[Finding]) -> dict[str, Any]:
    """Return a posterior's attributes with more findings: each in the notes, and their kinds in `findings`."""
    notes = [attrs["notes"], *(note for note in as_notes(findings) if note not in attrs["notes"])]
    kinds = [*filter(None, attrs.get("findings", "").split(", ")), *(finding.kind for finding in findings)]
    return {**attrs, "notes": "\n".join(notes), "findings": ", ".join(dict.fromkeys(kinds))}
