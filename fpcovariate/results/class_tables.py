"""What the summary says of hidden classes."""

import math
from collections.abc import Iterator

from fpcovariate.fitted.model import FittedModel
from fpcovariate.fitted.wording import percent
from fpcovariate.results.tables import Table


def class_tables(model: FittedModel) -> Iterator[Table]:
    """The classes, and each number of them that was tried."""
    tried, mixture = {len(own.members): own for own in model.facts.solutions}, model.mixture
    if mixture is not None:
        own = tried[mixture.size]
        columns = zip(own.members, mixture.shares, own.certainty, strict=True)
        rows = [
            [str(k), str(members), percent(share), percent(chance) if members else ""]
            for k, (members, share, chance) in enumerate(columns, start=1)
        ]
        foot = [
            "Members are the subjects for whom a class is the likeliest, and the average chance is "
            f"theirs. The entropy is {own.entropy:.2f}, where 1 means that every subject's class "
            "is certain."
        ]
        yield Table("Classes", ["Class", "Members", "Share", "Average chance"], rows, "lrrr", foot)
    if tried:
        yield _numbers(model)


def _numbers(model: FittedModel) -> Table:
    # The log-likelihoods are on the internal scale.
    shift, rows = model.facts.nobs * math.log(model.design.response_scale), []
    for own in model.facts.solutions:
        count, used = len(own.members), 1 if model.mixture is None else model.mixture.size
        figures = f"{own.llf - shift:.2f}", f"{own.freedom:.1f}", f"{own.bic + 2 * shift:.2f}"
        entropy, smallest = f"{own.entropy:.2f}" * (count > 1), str(min(own.members))
        rows.append([str(count), *figures, entropy, smallest, "yes" * (count == used)])
    header = ["Classes", "Log-likelihood", "df", "BIC", "Entropy", "Smallest", "In use"]
    foot = [
        "A lower BIC is better. It also falls if subjects are merely skewed, so it does not prove "
        "that the classes are real."
    ]
    return Table("Number of classes", header, rows, "lrrrrrr", foot)
