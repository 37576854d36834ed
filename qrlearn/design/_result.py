"""The result of planning a study."""

from dataclasses import dataclass

from qrlearn._compat import Stored


@dataclass(frozen=True)
class StudyDesign(Stored):
    """A study's size and its power, as returned by `sample_size` and `power`.

    Attributes
    ----------
    n_subjects : int
        The subjects to enrol, including those who will not outlast ``t0``.
    group_sizes : tuple of int
        The same for each group.
    n_events : float
        The expected number of events of interest, in both groups and over all of follow-up.
    power : float
        The chance that the test rejects.
    simulation_error : float or None
        The standard error of ``power``, if it was simulated.
    test : str
        "nonparametric" or "parametric".
    alpha : float
        The test's two-sided level.
    rates, residual_life : tuple of float
        Each group's hazard of the event of interest, and its quantile residual life.
    pooled_events : int or None
        From `sample_size`, for comparison: the events by equation (6.4) of Jeong (2014), which
        are too few for the power. None with a competing cause.
    log_rank_events : int or None
        From `sample_size`, for comparison: the events that a log-rank test of the (cause-specific)
        hazards needs. None if the hazards are equal.
    """

    n_subjects: int
    group_sizes: tuple[int, ...]
    n_events: float
    power: float
    simulation_error: float | None
    test: str
    alpha: float
    rates: tuple[float, ...]
    residual_life: tuple[float, ...]
    pooled_events: int | None = None
    log_rank_events: int | None = None

    def __repr__(self) -> str:
        error = self.simulation_error
        simulated = "" if error is None else f" (simulated, standard error {error:.1%})"
        lines = {
            "residual life": "{:.4g} against {:.4g}".format(*self.residual_life),
            "event rates": "{:.4g} against {:.4g}".format(*self.rates),
            "subjects": "{:,} ({:,} + {:,})".format(self.n_subjects, *self.group_sizes),
            "expected events": f"{self.n_events:,.0f}",
            "power": f"{self.power:.1%}{simulated}",
        }
        others = {"pooled formula": self.pooled_events, "log-rank test": self.log_rank_events}
        if counts := [f"{count:,} by the {name}" for name, count in others.items() if count]:
            lines["events otherwise"] = ", ".join(counts)
        title = f"Two groups, {self.test} test at a two-sided level of {self.alpha:g}"
        return "\n".join([title, *(f"  {name:<18}{text}" for name, text in lines.items())])
