"""A cumulative-residual check of a log-linear regression."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from qrlearn._axes import COLORS, get_axes, set_labels
from qrlearn._compat import Stored
from qrlearn._data import options
from qrlearn._data.calls import public_call
from qrlearn._data.columns import for_any_model
from qrlearn._data.routing import final_step, fit_routed
from qrlearn._estimators.view import ModelView
from qrlearn._inference.bootstrap import draw_seed
from qrlearn._parallel import one_blas_thread
from qrlearn._utils import Array, pvalue_words

_SHOWN = 30  # simulated paths in the plot
_VARIANCE_FLOOR = 0.1  # of the largest: or else the ends, where few rows make the sum, dominate


@dataclass(frozen=True)
class GoodnessOfFit(Stored):
    """The result of ``goodness_of_fit``.

    Attributes
    ----------
    statistic : float
        The largest absolute value of ``process``, relative to its spread at each point.
    pvalue : float
        The share of simulated paths that reach as far.
    process : pandas.Series
        The cumulative residual, as a share of all subjects, indexed by the ordering variable.
        It rises where more subjects end before their fitted quantile than should.
    simulated : numpy.ndarray
        Paths that a correct model could give, one a row.
    """

    statistic: float
    pvalue: float
    process: pd.Series = field(repr=False, compare=False)
    simulated: Array = field(repr=False, compare=False)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the cumulative residual among some that a correct model could give.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        ax, x = get_axes(ax), self.process.index.to_numpy()
        lines = ax.step(x, self.simulated[:_SHOWN].T, where="post", color="0.78", linewidth=0.7)
        lines[0].set_label("Simulated under the model")
        ax.step(x, self.process.to_numpy(), where="post", color=COLORS[1], label="Observed")
        set_labels(ax, self.process.index.name, "Cumulative excess of early events")
        ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
        ax.margins(y=0.3)
        pvalue = pvalue_words(self.pvalue)
        ax.legend(title=f"Test of the model: {pvalue}", frameon=False, alignment="left")
        return ax


@public_call
def goodness_of_fit(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    *,
    by: str | None = None,
    sample_weight: Any = None,
    n_resamples: int = 2000,
    random_state: Any = None,
) -> GoodnessOfFit:
    """Test whether the log quantile is really linear in the covariates.

    The residuals of the model's estimating equation are summed in the order of the fitted
    quantile (Jung, Jeong and Bandos, 2009, section 6). Under the model the sum wanders around 0;
    a missing term bends it. The p-value of its largest excursion allows for the estimated
    coefficients and censoring curve. A wrong censoring model can be rejected too.

    Parameters
    ----------
    estimator : estimator or Pipeline
        A log-linear regression, such as ``DoublyRobustQRL``, or a pipeline that ends in one.
    X, y : optional
        The data, to which a clone is fitted. Without them, a fitted estimator is checked on the
        data that it was fitted to.
    by : str, optional
        A covariate, named as in ``params_``, to order by instead. This has more power against
        a wrong shape in that covariate.
    sample_weight : array-like of shape (n_samples,), optional
        Weights for ``X`` and ``y``, as in ``fit``.
    n_resamples : int, default=2000
        The number of simulated paths.
    random_state : int, optional
        Their seed.

    Returns
    -------
    GoodnessOfFit
        With ``statistic``, ``pvalue`` and ``plot()``.

    Examples
    --------
    >>> from qrlearn import JungJeongQRL
    >>> from qrlearn.datasets import make_regression
    >>> from qrlearn.diagnostics import goodness_of_fit
    >>> X, y = make_regression(1000, coef=[0.3, 0.6], random_state=0, return_X_y=True)
    >>> wrong_shape = X.assign(x1=X["x1"] ** 3)
    >>> goodness_of_fit(JungJeongQRL(), wrong_shape, y, random_state=0).pvalue < 0.01
    True
    """
    n_resamples = options.check_count(n_resamples, "n_resamples", 19)
    view = _fitted(estimator, X, y, sample_weight)
    with one_blas_thread():
        path, covariance = view.residual_process(by)
        values, axes = np.linalg.eigh(covariance)
        root = (axes * np.sqrt(np.where(values > 1e-12 * values[-1], values, 0.0))) @ axes.T
        rng = np.random.default_rng(draw_seed(random_state))
        simulated = rng.standard_normal((n_resamples, len(path))) @ root
    spread = np.sqrt(np.diag(covariance) + _VARIANCE_FLOOR * np.diag(covariance).max())
    statistic = float(np.abs(path.to_numpy() / spread).max())
    reached = np.count_nonzero(np.abs(simulated / spread).max(axis=1) >= statistic)
    return GoodnessOfFit(statistic, (int(reached) + 1) / (n_resamples + 1), path, simulated)


def _fitted(estimator: Any, X: Any, y: Any, sample_weight: Any) -> ModelView:
    model = final_step(estimator)
    if not ModelView(model).has_residual_process or isinstance(model, type):
        raise ValueError(
            f"goodness_of_fit checks the log-linear regressions, not {type(model).__name__}. For "
            "any other model use qrlearn.metrics.quantile_calibration."
        )
    if X is None and y is None and sample_weight is None:
        check_is_fitted(model, msg="Pass X and y, or fit this %(name)s first.")
        return ModelView(model)
    return ModelView(final_step(fit_routed(clone(estimator), for_any_model(X), y, sample_weight)))
