"""statsmodels' names for a fit's numbers."""

import numpy as np
import pandas as pd

from stepwedge.analysis import Analysis
from stepwedge.errors import proportion


class Accessors:
    """Each is read from the tidy table, so none can disagree with it."""

    _analysis: Analysis

    def tidy(self, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        raise NotImplementedError

    def _by_term(self, level: float = 0.95) -> pd.DataFrame:
        return self.tidy(level).set_index("term").rename_axis(None)

    @property
    def params(self) -> pd.Series:
        """The coefficients, by term."""
        return self._by_term().estimate

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._by_term().std_error

    @property
    def pvalues(self) -> pd.Series:
        """Their p-values."""
        return self._by_term().p_value

    @property
    def llf(self) -> float:
        """The log-likelihood, with lme4's constants; the REML criterion's for a REML fit, and NaN for GEE or Bayes."""
        return float(self._analysis.solution.log_lik)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients' intervals at level 1 - `alpha`, in columns 0 and 1.

        Examples
        --------
        >>> fit.conf_int().shape
        (6, 2)
        """
        return self._by_term(1 - proportion("alpha", alpha))[["conf_low", "conf_high"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """The coefficients' covariance, under the fit's choice of standard error.

        Examples
        --------
        >>> fit.cov_params().shape
        (6, 6)
        """
        errors = self.bse
        missing = errors.isna().to_numpy()
        covariance = np.where(missing | missing[:, None], np.nan, self._analysis.estimates.covariance())
        return pd.DataFrame(covariance, errors.index, errors.index)
