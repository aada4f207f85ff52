"""The table of the studies benchmark, and its summaries."""

import numpy as np
import pandas as pd

from benchmarks.common import markdown_table
from benchmarks.real import peers

# Each column's heading and format.
COLUMNS = {
    "error": ("Our error", "{:.4g}"),
    "best_peer": ("Best peer", "{}"),
    "best_error": ("Its error", "{:.4g}"),
    "ratio": ("Ratio", "{:.2f}"),
    "coverage": ("Coverage", "{:.1%}"),
    "interval_score": ("Interval score", "{:.4g}"),
    "seconds": ("Seconds", "{:.2f}"),
}
GOOD_COVERAGE = (0.91, 0.99)


def geometric_mean(values):
    return float(np.exp(np.log(values).mean()))


def _by_peer(table, figure):
    found = table.filter(regex=f"^{figure} ")
    return found.rename(columns=lambda name: name.removeprefix(f"{figure} "))


def tabulate(rows):
    """A frame of the cases' figures, with each case's best peer and our ratio to it."""
    table = pd.DataFrame(list(rows.values()), list(rows))
    table = table.reindex(columns=list(dict.fromkeys(["family", *COLUMNS, *table, "failure"])))
    errors = _by_peer(table, "error").dropna(how="all")
    if len(errors):
        table["best_peer"], table["best_error"] = errors.idxmin(axis=1), errors.min(axis=1)
    return table.assign(ratio=table["error"] / table["best_error"])


def _error_lines(table, bound):
    if len(ratios := table["ratio"].dropna()):
        yield (
            f"Error over the best peer's: {geometric_mean(ratios):.3f} in the geometric mean of "
            f"{len(ratios)} cases, with {(ratios > 1).sum()} lost and {(ratios > bound).sum()} "
            f"over {bound:.2f}. The worst is {ratios.idxmax()}, at {ratios.max():.2f}."
        )
        each = _by_peer(table, "error").dropna(axis=1, how="all").rdiv(table["error"], axis=0)
        listed = ", ".join(f"{peer} {geometric_mean(own):.2f}" for peer, own in each.items())
        yield f"Error over each peer's, in the cases that it fitted: {listed}."


def _interval_lines(table):
    if len(coverage := table["coverage"].dropna()):
        low, high = GOOD_COVERAGE
        yield (
            f"The 95% intervals cover {low:.0%} to {high:.0%} in "
            f"{coverage.between(low, high).sum()} cases of {len(coverage)}, "
            f"and {coverage.mean():.1%} on average."
        )
    former = table.get("former_interval_score", np.nan)
    if len(ratios := (table["interval_score"] / former).dropna()):
        yield (
            f"Interval score over that of 0.1.0's default: {geometric_mean(ratios):.3f} in the "
            f"geometric mean of {len(ratios)} cases."
        )


def _auto_lines(table):
    for figure, what, bound in [("error", "Error", 1.1), ("seconds", "Time", 10)]:
        if len(ratios := (table.get(f"auto_{figure}", np.nan) / table[figure]).dropna()):
            yield (
                f'{what} of `method="auto"` over ours above: {geometric_mean(ratios):.3f} in the '
                f"geometric mean of {len(ratios)} cases, with {(ratios > bound).sum()} over "
                f"{bound}. The worst is {ratios.idxmax()}, at {ratios.max():.2f}."
            )


def _time_lines(table):
    """A peer is compared on the cases that both finished, and only if it was timed in this run."""
    ours = table["seconds"].dropna()
    if ours.empty:
        return
    yield (
        f"Seconds: {ours.median():.3g} at the median, {geometric_mean(ours):.3g} in the geometric "
        f"mean, and {ours.max():.3g} at most."
    )
    timed = _by_peer(table, "seconds").loc[ours.index]
    for peer, seconds in timed.assign(**{"the fastest of these": timed.min(axis=1)}).items():
        if len(seconds := seconds.dropna()):
            both = ours[seconds.index]
            yield (
                f"Our time over that of {peer}, in {len(both)} cases: "
                f"{both.median() / seconds.median():.2f} between the medians, and "
                f"{geometric_mean(both / seconds):.2f} in the geometric mean."
            )


def _gap_lines(table, suited):
    errors = _by_peer(table, "error").reindex(columns=list(suited))
    missing = [f"{peer} in {count}" for peer, count in errors.isna().sum().items() if count]
    if missing:
        yield f"Cases in which a peer failed, was stopped or is absent: {', '.join(missing)}."
    for case, failure in table["failure"].dropna().items():
        yield f"We failed on {case}: {failure}"


def markdown(table):
    """A table and a summary for each kind of response."""
    gaussian, blocks = table["family"] == "gaussian", []
    for title, part, suited, bound in [
        ("Gaussian responses", table[gaussian], peers.GAUSSIAN, 1.25),
        ("Counts and binary responses", table[~gaussian], peers.DISCRETE, 1.10),
    ]:
        if part.empty:
            continue
        cells = {
            heading: part[name].map(style.format, na_action="ignore")
            for name, (heading, style) in COLUMNS.items()
        }
        lines = [
            *_error_lines(part, bound),
            *_interval_lines(part),
            *_time_lines(part),
            *_auto_lines(part),
            *_gap_lines(part, suited),
        ]
        blocks += [
            f"### {title}",
            markdown_table(pd.DataFrame(cells).rename_axis("Case").reset_index()),
            "\n".join(f"- {line}" for line in lines),
        ]
    return "\n\n".join(blocks)
