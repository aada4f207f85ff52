"""The methods of `FPCAResults` that test, bootstrap and find outliers."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from fpcovariate.errors import FPCAError, whole_number
from fpcovariate.fitted.model import FittedModel
from fpcovariate.options import worker_count
from fpcovariate.settings import Settings

if TYPE_CHECKING:
    from fpcovariate.inference.resampling.bootstrap import BootstrapResults
    from fpcovariate.inference.resampling.covariate_tests import CovariateTestResults


class ResamplingMethods:
    _model: FittedModel

    def _resampling(self, seed: Any, n_jobs: Any, progress: Any) -> Settings:
        """The fit's settings, with those of the three options that are not None."""
        if progress not in (None, True, False):
            raise FPCAError(f"progress={progress!r} is not allowed. Use True, False or None.")
        own = self._model.settings
        return replace(
            own,
            seed=own.seed if seed is None else whole_number("seed", seed, 0),
            n_jobs=own.n_jobs if n_jobs is None else worker_count(n_jobs),
            progress=own.progress if progress is None else progress,
        )

    def test_mean(
        self,
        term: str | None = None,
        *,
        n_resamples: int = 1999,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> CovariateTestResults:
        """Test whether the mean depends on the covariates: uFPCA against mFPCA.

        A score test in which whole subjects' signs are flipped, so it stays valid when the
        variance depends on the covariates, unless the study is small and its curves skewed. Rows
        are weighted by the covariance of the likelihood engine's mFPCA, so the method and the
        engine do not change the answer. The mean is that of the link scale. `anova` tests every
        term at once, with no resampling.

        Parameters
        ----------
        term : str, optional
            A term such as "s(z)" or "C(arm)", or its column. It is tested together with its
            interactions, adjusting for the other terms. By default all are tested at once.
        n_resamples : int
            The least possible p-value is 1 / (`n_resamples` + 1).
        seed, n_jobs, progress : optional
            As in `cafpca`; by default the fit's. The result does not depend on `n_jobs`.

        Returns
        -------
        CovariateTestResults
            It prints as a table, and has ``statistic``, ``df`` and ``pvalue``.

        Examples
        --------
        >>> from fpcovariate import cafpca, datasets
        >>> fit = cafpca("y ~ s(t) + s(z) | id", datasets.simulate().data)
        >>> fit.test_mean()
        Score test that the mean does not depend on s(z)
         statistic  df  pvalue  n_resamples
         ...0.0005         1999
        """
        from fpcovariate.inference.resampling.covariate_tests import covariate_test

        settings = self._resampling(seed, n_jobs, progress)
        return covariate_test(self._model, "mean", term, n_resamples, settings)

    def test_covariance(
        self,
        term: str | None = None,
        *,
        n_resamples: int = 1999,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> CovariateTestResults:
        """Test whether the curves' covariance depends on the covariates: mFPCA against fFPCA.

        A score test in which whole subjects are permuted among the covariates, after a flexible
        mean in all of them is removed. It looks at up to four leading components, and not at the
        noise or at ``tv()`` terms. The arguments and the result are those of `test_mean`.

        Examples
        --------
        >>> from fpcovariate import cafpca, datasets
        >>> fit = cafpca("y ~ s(t) + s(z) | id", datasets.simulate(300).data)
        >>> fit.test_covariance().pvalue < 0.01
        True
        """
        from fpcovariate.inference.resampling.covariate_tests import covariate_test

        settings = self._resampling(seed, n_jobs, progress)
        return covariate_test(self._model, "covariance", term, n_resamples, settings)

    def bootstrap(
        self,
        n_boot: int = 200,
        *,
        at: Any = None,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Intervals for the eigenvalues, eigenfunctions, FVE and σ², by resampling subjects.

        Each replicate keeps this fit's K, and its bandwidths or its bases and terms. The
        likelihood engine estimates its penalties again. A replicate's eigen-pairs are matched to
        this fit's in order and sign. The intervals show sampling error, not smoothing bias.

        Parameters
        ----------
        n_boot : int
            The number of refits.
        at : optional
            The covariates, where the eigen-pairs depend on them; by default the median subject.
        seed, n_jobs, progress : optional
            As in `cafpca`; by default the fit's. The result does not depend on `n_jobs`.

        Returns
        -------
        BootstrapResults
            It prints, and has ``eigenvalues``, ``eigenfunctions``, ``fve``, ``sigma2`` and
            ``summary_frame``, each of which takes ``alpha``.

        Examples
        --------
        >>> from fpcovariate import cafpca, datasets
        >>> fit = cafpca("y ~ s(t) + s(z) | id", datasets.simulate().data, n_components=2)
        >>> list(fit.bootstrap(n_boot=20).eigenvalues().columns)
        ['estimate', 'se', 'ci_lower', 'ci_upper']
        """
        from fpcovariate.inference.resampling.bootstrap import bootstrap

        return bootstrap(self._model, n_boot, at, self._resampling(seed, n_jobs, progress))

    def outliers(self) -> pd.DataFrame:
        """Every subject, the most unusual first.

        A subject's visits are compared with a refit that leaves it out. The reference
        distribution is learned from the sample, so a subject must stand out from the others, and
        not merely from a Gaussian model. It costs up to two fits, and twenty refits of the kind
        that `bootstrap` makes.

        Returns
        -------
        DataFrame
            By subject: ``nobs``, its visits; ``distance``, its squared Mahalanobis distance,
            which is about ``nobs`` for a typical subject; ``pvalue``; and ``pvalue_adjusted``,
            by Holm's method, which is the one to compare with 0.05. In the other families, each
            visit's departure from the subject's own curve enters the distance as a normal score.

        Examples
        --------
        >>> from fpcovariate import cafpca, datasets
        >>> data = datasets.simulate().data
        >>> data.loc[data["id"] == 7, "y"] += 3
        >>> table = cafpca("y ~ s(t) + s(z) | id", data).outliers()
        >>> table.index[table["pvalue_adjusted"] < 0.05].tolist()
        [7]
        """
        from fpcovariate.inference.resampling.outliers import outliers

        return outliers(self._model)
