"""The members of `FPCAResults` that describe hidden classes. An ordinary fit has one class."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from fpcovariate.fitted import prediction
from fpcovariate.fitted.classes import chance_table, class_chances
from fpcovariate.fitted.model import FittedModel
from fpcovariate.inference.classes.curves import class_means
from fpcovariate.results.curves import Curves, answer

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ClassMethods:
    _model: FittedModel

    @property
    def n_classes(self) -> int:
        """The number of hidden classes; after ``n_classes="bic"``, the one chosen."""
        return 1 if self._model.mixture is None else self._model.mixture.size

    @property
    def classes(self) -> pd.Series:
        """Each subject's likeliest class. They are numbered from 1 by falling size."""
        return self.class_probabilities.idxmax(axis=1).rename("class")

    @property
    def class_probabilities(self) -> pd.DataFrame:
        """Each subject's chance of each class, given its visits: subjects by class."""
        ids = self._model.require_data("Each subject's class").sample.ids
        return chance_table(class_chances(self._model), ids)

    def classify(self, history: Any) -> pd.DataFrame:
        """`class_probabilities` for the subjects in `history`, from their rows there."""
        records, ids = prediction.subjects_in(self._model, history)
        return chance_table(class_chances(self._model, records), ids)

    def class_means(self, t: Any = None, at: Any = None) -> Curves:
        """Each class's mean curve, with errors that allow for uncertain membership.

        It is the expected value of the formula's left side, so a count or a probability in the
        discrete families. Covariates that `at` leaves out are the median subject's.

        Returns
        -------
        Curves
            With the labels "1", "2", and so on.

        Examples
        --------
        >>> from fpcovariate import cafpca, datasets
        >>> data = datasets.simulate().data
        >>> data["y"] += (data["id"] % 4 == 0) * (6 * data["t"] - 3)
        >>> fit = cafpca("y ~ s(t) + s(z) | id", data, n_classes=2)
        >>> fit.classes.value_counts().tolist(), fit.class_means().labels
        ([75, 25], ['1', '2'])
        """
        return answer(class_means(self._model, at), t)

    def plot_classes(self, *, at: Any = None, ax: Any = None) -> Figure:
        """Draw `class_means` over the visits of each class's members.

        Parameters
        ----------
        ax : Axes or list of Axes, optional
            One for all classes, or one for each.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self.class_means(at=at).plot(ax)
