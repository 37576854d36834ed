"""One sample: Kaplan-Meier and Aalen-Johansen.

Lifetimes follow Jeong (2014), equation 4.40: Weibull with $\\lambda = 0.09$ and $\\kappa = 1.5$,
in years, and `t0 = 2`. Under competing risks each of two causes takes half of them. `n` counts
the survivors at `t0`.

| design | follow-up beyond `t0` |
|---|---|
| Unless stated | Uniform on 0 to 13 years; the median residual life is 2.8. |
| Equation 4.40 | Uniform on 0 to 43 years, as published. |
| Short window | Everyone is censored between 4 and 4.5 years. |
| Short follow-up | Uniform on 0 to 3.5 years, so the curve often ends above the quantile. |
| Whole months | Times are rounded up, and so is the true quantile. |
| Late entry | Four fifths of the candidates enter within four years of `t0`, if still alive. |

The first column is the default method. The others are shown for comparison.
"""

from dataclasses import replace
from functools import partial

from benchmarks.validation import Cell, Interval, Target
from benchmarks.validation._cells import ROUNDED
from benchmarks.validation._weibull_survivors import T0, Design
from qrlearn import AalenJohansenQRL, KaplanMeierQRL


def replicate(rng, estimator, design, methods):
    model = estimator(t0=T0, quantile=design.quantile).fit(None, design.draw(rng))
    return {
        method: Interval(*model.predict_confidence_interval(None, method=method)[0], design.truth)
        for method in methods
    }


def cells(estimator, methods, designs):
    return [
        Cell(
            f"{name}, n = {n}",
            partial(replicate, estimator=estimator, design=replace(design, n=n), methods=methods),
            survivors=n,
            targets=dict.fromkeys(methods[1:], Target(judged=False)),
            table=estimator.__name__,
            note=ROUNDED if (estimator, name, n) == (KaplanMeierQRL, "Whole months", 200) else "",
        )
        for name, design in designs.items()
        for n in (100, 200)
    ]


def real_studies(base):
    return {
        "Short window": replace(base, censoring=(4.0, 4.5)),
        "Short follow-up": replace(base, censoring=(0.0, 3.5)),
        "Whole months": replace(base, months=True),
        "Late entry": replace(base, late=0.8),
    }


ONE_CAUSE, TWO_CAUSES = Design(), Design(quantile=0.2, share=0.5)
CELLS = [
    *cells(
        KaplanMeierQRL,
        ["likelihood", "score", "martingale", "plain"],
        {
            "Median": ONE_CAUSE,
            "Quantile 0.1": Design(quantile=0.1),
            "Quantile 0.75": Design(quantile=0.75),
            **real_studies(ONE_CAUSE),
        },
    ),
    *cells(
        AalenJohansenQRL,
        ["score", "plain"],
        {
            "Equation 4.40, quantile 0.2": replace(TWO_CAUSES, censoring=(0.0, 43.0)),
            "Quantile 0.1": replace(TWO_CAUSES, quantile=0.1),
            "Quantile 0.75, of a cause that takes 90%": Design(quantile=0.75, share=0.9),
            **real_studies(TWO_CAUSES),
        },
    ),
]
