"""Cox and Fine-Gray

`CoxQRL` and `FineGrayQRL` with their default Wald inference, at `t0 = 1`; n counts the survivors.
For Cox, lifetimes are Weibull with shape 1.5 and a baseline median of 4. For Fine-Gray, 60% of the
baseline survivors ever have the cause, with a Weibull time, and the quantile is 0.25. The log
hazard ratios are -0.5 for a binary covariate and 0.3 for a uniform one. Censoring is uniform up to
16 after `t0`, unless the design says otherwise.

The region is that of these two coefficients. The prediction is for a row near the centre, and the
outlying one for a row at the edge of the data, with low risk. With five covariates, one is
exponential (skewed) and one is 1 in a tenth of the rows (rare). With whole months, the true
quantile is a whole month as well. Dependent censoring is exponential with a hazard ratio of 4 for
the binary covariate. A spread that depends on a covariate breaks both models, and is left out.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from benchmarks.validation import Cell, Hit, Interval, Target
from benchmarks.validation._cells import ROUNDED
from qrlearn import CoxQRL, FineGrayQRL, make_target

T0, SHAPE = 1.0, 1.5
ROWS = np.array([[0.0, 0.5, 0.0, 1.0, 0.0], [1.0, -1.5, 0.0, 1.0, 0.0]])


@dataclass(frozen=True)
class Design:
    n: int
    quantile: float
    incidence: float
    """The baseline share that ever has the cause; 1 is the Cox model."""
    coef: tuple = (-0.5, 0.3)
    censoring: tuple = (0.0, 16.0)
    dependence: float = 0.0
    months: bool = False
    late_entry: bool = False
    censoring_model: object = "auto"

    def covariates(self, rng, n):
        columns = [rng.random(n) < 0.5, rng.uniform(-(3**0.5), 3**0.5, n)]
        columns += [rng.normal(size=n), rng.exponential(size=n), rng.random(n) < 0.1]
        return np.column_stack(columns[: len(self.coef)]).astype(float)

    def time(self, X, share, start):
        """Return when each row's incidence, among those alive at `start`, reaches `share`."""
        hazard = -np.log1p(-share) / np.exp(X @ self.coef)
        if self.incidence == 1:
            time = (start**SHAPE + 4**SHAPE * hazard / np.log(2)) ** (1 / SHAPE)
        else:
            with np.errstate(divide="ignore"):
                hazard = -np.log1p(np.maximum(np.expm1(-hazard) / self.incidence, -1.0))
            time = T0 + 4 * hazard ** (1 / SHAPE)
        return self.rounded(time)

    def rounded(self, time):
        return np.ceil(12 * time) / 12 if self.months else time

    def draw(self, rng):
        size = 4 * self.n
        X = self.covariates(rng, size)
        lifetime = self.time(X, rng.random(size), 0.0)
        cause = np.where(np.isfinite(lifetime), 1, 2)
        lifetime = np.where(cause == 1, lifetime, self.rounded(T0 + rng.exponential(4.0, size)))
        entry = np.maximum(rng.uniform(-2, 4, size), 0.0) * self.late_entry
        wait = rng.uniform(*self.censoring, size)
        if self.dependence:
            wait = rng.exponential(25 * np.exp(-self.dependence * X[:, 0]))
        end = self.rounded(np.maximum(entry, T0) + wait)
        seen = lifetime > entry
        rows = seen & (np.cumsum(seen & (lifetime > T0)) <= self.n)
        time, event = np.minimum(lifetime, end)[rows], (cause * (lifetime <= end))[rows]
        causes = [1] if self.incidence == 1 else [1, 2]
        return X[rows], make_target(time, event, entry=entry[rows], censored=0, causes=causes)


def replicate(rng, design):
    model = CoxQRL(t0=T0, quantile=design.quantile)
    if design.incidence < 1:
        model = FineGrayQRL(t0=T0, quantile=design.quantile, censoring=design.censoring_model)
    ends = model.fit(*design.draw(rng)).confidence_interval().to_numpy()
    names = {"binary": 0, "continuous": 1, "skewed": 3, "rare": 4}
    found = {name: Interval(*ends[j], design.coef[j]) for name, j in names.items() if j < len(ends)}
    null = dict(zip(["x0", "x1"], design.coef, strict=False))
    found["region"] = Hit(model.hypothesis_test(null).pvalue >= 0.05)
    rows = ROWS[:, : len(design.coef)]
    truth = design.time(rows, design.quantile, T0) - T0
    for name, interval, value in zip(
        ["prediction", "outlying"], model.predict_confidence_interval(rows), truth, strict=True
    ):
        found[name] = Interval(*interval, value)
    return found


SHARED = {
    "ordinary": {},
    "censored in a short window": {"censoring": (6.0, 7.0)},
    "a quarter beyond follow-up": {"censoring": (4.0, 6.0), "coef": (-0.5, 0.6)},
    "whole months": {"months": True},
    "five covariates": {"coef": (-0.5, 0.3, -0.2, 0.2, 0.4)},
    "quantile 0.1": {"quantile": 0.1},
    "quantile 0.75": {"quantile": 0.75, "censoring": (0.0, 24.0)},
}
COX = SHARED | {"dependent censoring": {"dependence": 1.4}, "late entry": {"late_entry": True}}
FINE_GRAY = SHARED | {
    "quantile 0.75": {"quantile": 0.75, "incidence": 0.95, "censoring": (0.0, 24.0)},
    "a rare cause": {"quantile": 0.05, "incidence": 0.25},
    "dependent censoring": {"dependence": 1.4},
    'dependent censoring, `"cox"`': {"dependence": 1.4, "censoring_model": "cox"},
    "dependent censoring, strata": {"dependence": 1.4, "censoring_model": ["x0"]},
}
BEYOND = (
    "The outlying row's true quantile lies beyond follow-up or is infinite. Its interval is then "
    "open above and can hardly miss; read it as a lower bound, or choose a smaller quantile."
)
NOTES = {
    ("Cox", "whole months"): ROUNDED,
    ("Fine-Gray", "whole months"): ROUNDED,
    ("Cox", "a quarter beyond follow-up"): BEYOND,
    ("Fine-Gray", "a quarter beyond follow-up"): BEYOND,
    ("Fine-Gray", "quantile 0.75"): BEYOND,
}


def cells(table, designs, **defaults):
    return [
        Cell(
            f"{name}, n = {n}",
            partial(replicate, design=Design(n, **defaults | options)),
            survivors=n,
            table=table,
            note=NOTES.get((table, name), ""),
        )
        for name, options in designs.items()
        for n in (100, 300)
    ]


OUTCOMES = ["binary", "continuous", "region", "prediction", "outlying"]
CELLS = [
    *cells("Cox", COX, quantile=0.5, incidence=1.0),
    *cells("Fine-Gray", FINE_GRAY, quantile=0.25, incidence=0.6),
    Cell(
        'dependent censoring, `"km"` (wrong), n = 2,000',
        partial(replicate, design=Design(2000, 0.25, 0.6, dependence=1.4, censoring_model="km")),
        table="Fine-Gray",
        targets=dict.fromkeys(OUTCOMES, Target(judged=False)),
    ),
]
