"""Follow-up that depends on the covariates.

400 survivors have the lifetimes of the log-linear regressions' ordinary study, and every fit is
at its defaults. The binary covariate is the arm, and the continuous one the year of entry.

- **Year of entry.** A closing date leaves each subject 1.3 to 10.7 years, and many medians lie
  beyond it.
- **Dropout by arm.** The same, and the arms drop out at rates of 1/25 and 1/6. With the year alone
  known, the closing date is blurred by a year. With it unknown, follow-up closes between 3 and 10.
- **Outcome not Cox.** Censoring follows a Cox model, and one arm's log lifetimes are twice as
  spread.
- **Censoring not Cox.** Lifetimes follow a Cox model. One arm drops out early and the other late,
  and both most at the extremes of the continuous covariate.
- **Weak dependence.** The hazard ratio of censoring between the arms is 1.28.
- **Late entry.** 60% of the population is due to enter at a time uniform up to 3.

The published equations have no second model to fall back on, and their target is 91%.
"""

from dataclasses import replace
from functools import partial

from benchmarks.validation import Cell, Target
from benchmarks.validation._log_linear_designs import Design, competing, dependent_designs
from benchmarks.validation.log_linear import coverage
from qrlearn import (
    CompetingRisksQRL,
    DoublyRobustQRL,
    EmpiricalLikelihoodQRL,
    InverseWeightedQRL,
    JungJeongQRL,
)

N = 400
DESIGNS = dependent_designs(N)
TWO_CAUSES = {
    f"{name}, two causes": competing(DESIGNS[name])
    for name in ("dropout by arm and a closing date", "outcome not Cox")
}
LATE = Design(N, late=0.6)
LATE_ENTRY = {
    "late entry": LATE,
    "late entry, outcome not Cox": replace(LATE, spread=2.0),
    "late entry, two causes": competing(LATE),
}
OUTCOMES = ("intercept", "binary", "continuous", "region", "prediction")
PUBLISHED = dict.fromkeys(OUTCOMES, Target(band=(91, 100)))

CELLS = [
    Cell(
        name,
        partial(coverage, regression, design),
        targets={} if regression is DoublyRobustQRL else PUBLISHED,
        table=f"{regression.__name__}: coverage",
    )
    for regression, designs in [
        (DoublyRobustQRL, DESIGNS | TWO_CAUSES | LATE_ENTRY),
        (InverseWeightedQRL, DESIGNS),
        (JungJeongQRL, DESIGNS),
        (EmpiricalLikelihoodQRL, DESIGNS),
        (CompetingRisksQRL, TWO_CAUSES),
    ]
    for name, design in designs.items()
]
