"""Public cohorts, ready to fit."""

from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from qrlearn._data.intervals import make_interval_target
from qrlearn._data.target import make_target
from qrlearn._utils import Array

_DAYS_A_YEAR = 365.25
_TURBINE_PARTS = 167  # the source's table lists only those that cracked


def load_rotterdam(*, return_X_y: bool = False) -> Any:
    """Load 2,982 breast cancer patients: years from surgery to death.

    The columns are ``age`` (years), ``size`` (of the tumour in mm, in three classes), ``grade``
    (2 or 3) and ``nodes`` (positive lymph nodes), which code to five covariates. The source is
    nearly sorted by outcome, which would ruin unshuffled folds, so the rows come in a fixed mixed
    order; ``frame["pid"]`` identifies them.

    Parameters
    ----------
    return_X_y : bool, default=False
        Return ``(data, target)`` alone.

    Returns
    -------
    sklearn.utils.Bunch or tuple
        With ``data``, ``target``, ``frame`` (all the source's columns, in its units) and
        ``DESCR`` (source and licence).
    """
    frame = _mixed(_read("rotterdam"))
    frame["size"] = pd.Categorical(frame["size"], ["<=20", "20-50", ">50"], ordered=True)
    y = make_target(frame["dtime"] / _DAYS_A_YEAR, frame["death"])
    return _pack("rotterdam", frame, ["age", "size", "grade", "nodes"], y, return_X_y)


def load_lung(*, return_X_y: bool = False) -> Any:
    """Load 228 patients with advanced lung cancer: years from enrolment to death.

    The columns are ``age`` (years) and ``sex`` (1 male, 2 female).

    Parameters
    ----------
    return_X_y : bool, default=False
        Return ``(data, target)`` alone.

    Returns
    -------
    sklearn.utils.Bunch or tuple
        As for `load_rotterdam`.
    """
    frame = _read("lung")
    y = make_target(frame["time"] / _DAYS_A_YEAR, frame["status"], censored=1)
    return _pack("lung", frame, ["age", "sex"], y, return_X_y)


def load_pbc(*, return_X_y: bool = False, competing_risks: bool = False) -> Any:
    """Load 418 patients with primary biliary cholangitis: years to death or transplant.

    The columns are ``age`` (years), ``bili`` (bilirubin, mg/dl), ``albumin`` (g/dl) and ``edema``
    (0 none, 0.5 untreated or treated with success, 1 despite treatment).

    Parameters
    ----------
    return_X_y : bool, default=False
        Return ``(data, target)`` alone.
    competing_risks : bool, default=False
        Keep transplant (cause 1) and death (cause 2) apart.

    Returns
    -------
    sklearn.utils.Bunch or tuple
        As for `load_rotterdam`.
    """
    frame = _read("pbc")
    event = frame["status"] if competing_risks else frame["status"] > 0
    y = make_target(frame["time"] / _DAYS_A_YEAR, event)
    return _pack("pbc", frame, ["age", "bili", "albumin", "edema"], y, return_X_y)


def load_mgus2(*, return_X_y: bool = False) -> Any:
    """Load 1,384 patients with monoclonal gammopathy: years to progression or death.

    Progression is cause 1, and death without it is cause 2. The columns are ``age`` (years, at
    diagnosis) and ``male`` (0 or 1).

    Parameters
    ----------
    return_X_y : bool, default=False
        Return ``(data, target)`` alone.

    Returns
    -------
    sklearn.utils.Bunch or tuple
        As for `load_rotterdam`.
    """
    frame = _read("mgus2")
    frame["male"] = (frame["sex"] == "M").astype(int)
    progressed = frame["pstat"] == 1
    months = frame["ptime"].where(progressed, frame["futime"])
    y = make_target(months / 12, (2 * frame["death"]).where(~progressed, 1))
    return _pack("mgus2", frame, ["age", "male"], y, return_X_y)


def load_channing(*, return_X_y: bool = False) -> Any:
    """Load 457 residents of a retirement home: age in years at entry and at death.

    The one column is ``male`` (0 or 1). Five more residents of the source, whose exit is not
    after their entry, are left out. The rows are mixed, as in `load_rotterdam`.

    Parameters
    ----------
    return_X_y : bool, default=False
        Return ``(data, target)`` alone.

    Returns
    -------
    sklearn.utils.Bunch or tuple
        As for `load_rotterdam`.
    """
    frame = _read("channing")
    frame = _mixed(frame[frame["exit"] > frame["entry"]])
    frame["male"] = (frame["sex"] == "Male").astype(int)
    y = make_target(frame["exit"] / 12, frame["cens"], censored=0, entry=frame["entry"] / 12)
    return _pack("channing", frame, ["male"], y, return_X_y)


def load_pbcseq(*, return_X_y: bool = False, competing_risks: bool = False) -> Any:
    """Load 1,945 visits of 312 patients with primary biliary cholangitis, as start/stop rows.

    A row runs from one visit to the next, or to death, transplant or censoring, in years from
    enrolment. The patient is the cluster. The columns are those of `load_pbc` as measured at the
    visit, with ``age`` at enrolment, and ``protime`` (prothrombin time, seconds). ``frame`` is a
    table of visits for ``make_landmarks``.

    Parameters
    ----------
    return_X_y : bool, default=False
        Return ``(data, target)`` alone.
    competing_risks : bool, default=False
        Keep transplant (cause 1) and death (cause 2) apart.

    Returns
    -------
    sklearn.utils.Bunch or tuple
        As for `load_rotterdam`.
    """
    frame = _read("pbcseq")
    following = frame.groupby("id")["day"].shift(-1)
    status = frame["status"].where(following.isna(), 0)
    y = make_target(
        following.fillna(frame["futime"]) / _DAYS_A_YEAR,
        status if competing_risks else status > 0,
        entry=frame["day"] / _DAYS_A_YEAR,
        cluster=frame["id"],
    )
    return _pack("pbcseq", frame, ["age", "bili", "albumin", "edema", "protime"], y, return_X_y)


def load_retinopathy(*, return_X_y: bool = False) -> Any:
    """Load both eyes of 197 patients with diabetic retinopathy: years to the loss of vision.

    The patient is the cluster. The columns are ``trt`` (1 for the one eye that was treated by
    laser) and ``risk`` (the eye's risk score, from 6 to 12).

    Parameters
    ----------
    return_X_y : bool, default=False
        Return ``(data, target)`` alone.

    Returns
    -------
    sklearn.utils.Bunch or tuple
        As for `load_rotterdam`.
    """
    frame = _read("retinopathy")
    y = make_target(frame["futime"] / 12, frame["status"], cluster=frame["id"])
    return _pack("retinopathy", frame, ["trt", "risk"], y, return_X_y)


def load_cracks(*, return_X_y: bool = False) -> Any:
    """Load 167 turbine parts that were inspected eight times: years to the first crack.

    The target is interval censored, with a row for each part, in a fixed mixed order. There are no
    covariates, so ``data`` is None. ``frame`` has the source's row for each inspection, in days.

    Parameters
    ----------
    return_X_y : bool, default=False
        Return ``(data, target)`` alone.

    Returns
    -------
    sklearn.utils.Bunch or tuple
        As for `load_rotterdam`.
    """
    frame = _read("cracks")
    years = np.r_[0, frame["days"], np.inf] / _DAYS_A_YEAR
    counts = np.r_[frame["fail"], _TURBINE_PARTS - frame["fail"].sum()]
    parts = _mixed(
        pd.DataFrame({"lower": years[:-1].repeat(counts), "upper": years[1:].repeat(counts)})
    )
    return _pack(
        "cracks", frame, [], make_interval_target(parts["lower"], parts["upper"]), return_X_y
    )


def _file(name: str) -> Any:
    return files("qrlearn.datasets") / "data" / name


def _read(name: str) -> pd.DataFrame:
    with _file(f"{name}.csv").open("rb") as stream:
        return pd.read_csv(stream)


def _mixed(frame: pd.DataFrame) -> pd.DataFrame:
    """Reorder the rows so that any run of them is spread evenly over the source."""
    golden = (5**0.5 - 1) / 2
    return frame.iloc[np.argsort(np.arange(len(frame)) * golden % 1)].reset_index(drop=True)


def _pack(name: str, frame: pd.DataFrame, columns: list[str], y: Array, return_X_y: bool) -> Any:
    X = frame[columns].copy() if columns else None
    if return_X_y:
        return X, y
    description = _file(f"{name}.txt").read_text(encoding="utf-8")
    return Bunch(data=X, target=y, frame=frame, feature_names=columns, DESCR=description)
