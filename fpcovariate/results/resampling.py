"""The methods of `FPCAResults` that test, bootstrap and find outliers."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from fpcovariate.model.fitted import FittedModel

if TYPE_CHECKING:
    from fpcovariate.inference.bootstrap import BootstrapResults


class ResamplingMethods:
    _model: FittedModel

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

        Each replicate is refitted with this fit's smoothing and K, and its eigen-pairs are
        matched to this fit's in order and sign. The intervals show sampling error, not
        smoothing bias.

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
        from fpcovariate.inference.bootstrap import bootstrap

        return bootstrap(self._model, n_boot, at=at, seed=seed, n_jobs=n_jobs, progress=progress)
