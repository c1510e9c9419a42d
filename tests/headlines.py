"""The README's headline figures, from the studies' tables. `python -m tests.headlines` writes them into it."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
MARKED = r"(?<=<!-- {} -->\n).*?(?=<!-- end -->)"


def rows(page, name):
    """Return a table of the manual, as a dict for each row."""
    text = re.search(MARKED.format(name), (ROOT / "docs" / page).read_text(), re.DOTALL)[0]
    header, _, *lines = ([cell.strip() for cell in line.split("|")[1:-1]] for line in re.findall(r"\|.*", text))
    return [dict(zip(header, line, strict=True)) for line in lines]


def span(cells, form):
    numbers = [float(number) for cell in cells for number in re.findall(r"\d+\.?\d*", cell)]
    return f"{min(numbers):{form}} to {max(numbers):{form}}"


def figures():
    fields = [row["Coverage"] for row in rows("field-studies.md", "coverage")]
    yield "Coverage of 95% intervals [in fields](docs/field-studies.md) of 256 to 10,000 sites", span(fields, ".0%")

    pooled = rows("network-studies.md", "evidence selection")[-1]
    found, false, by_lasso = (f"{float(pooled[name]):.0%}" for name in ("Found", "False", "Lasso: found"))
    yield (
        "True edges that [`select_edges`](docs/network-studies.md#evidence-for-edges) finds",
        f"{found}, to a lasso's {by_lasso}; {false} of its edges are false",
    )

    errors = [row["cmp_mean, efficient"] for row in rows("real-data.md", "real counts") if row["Rows"]]
    yield (
        f'Held-out error of `"cmp_mean"` on [{len(errors)} real count regressions](docs/real-data.md)',
        f"{span(errors, '.2f')} times a Poisson GLM's",
    )

    ratios = [row["Ratio of standard errors"] for row in rows("loss-studies.md", "efficiency robust")]
    yield (
        'Standard errors of `"robust"` [on clean data](docs/loss-studies.md)',
        f"{span(ratios, '.2f')} times exact maximum likelihood's",
    )

    gains = [row["Ratio"] for row in rows("count-studies.md", "groups speed") if row["Loss"] == '`"efficient"`']
    yield (
        "A CMP fit with a varying intercept, on [glmmTMB's own data](docs/count-studies.md#speed-beside-glmmtmb)",
        f"{span(gains, '.0f')} times faster than glmmTMB",
    )

    large = [row for row in rows("speed.md", "speed corners") if row["Relative to"] == "glum"]
    times = [cell.partition("(")[0] for row in large for name, cell in row.items() if name.startswith("PyMC")]
    yield (
        "A CMP fit of [1,000,000 rows](docs/speed.md#what-an-option-costs)",
        f"{span(times, '.1f')} times the processor time of glum's Poisson GLM",
    )


def readme():
    """Return the README with today's figures."""
    lines = [("What", "Figure"), ("---", "---"), *figures()]
    table = "".join(f"| {what} | {figure} |\n" for what, figure in lines)
    return re.sub(MARKED.format("headlines"), lambda _: table, (ROOT / "README.md").read_text(), flags=re.DOTALL)


if __name__ == "__main__":
    (ROOT / "README.md").write_text(readme())
