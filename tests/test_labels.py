"""Every plot draws the user's words as they are written."""

import io

import pytest
from estimators import study
from matplotlib.figure import Figure
from matplotlib.text import Text

import qrlearn as q
from qrlearn.diagnostics import check_stationarity, goodness_of_fit
from qrlearn.metrics import quantile_calibration
from qrlearn.model_selection import compare_models

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TEXT = r"_$5_$ \frac $9$"  # hidden by a legend, and no valid formula
DATA = study(q.CoxQRL)
X, Y, KM = DATA.X.rename(columns={"dose": TEXT}), DATA.y, q.KaplanMeierQRL(quantile=0.3)
COX, GROUPS = q.CoxQRL(quantile=0.3).fit(X, Y), DATA.X["treated"].map({0: "A", 1: TEXT})
PATH = q.residual_life_path(COX, X, Y, t0=[0, 0.5])


def calibrations(ax):
    quantile_calibration(Y, COX.predict(X)).plot(label=TEXT, ax=ax)
    return quantile_calibration(Y, 1.0).plot(label="other", ax=ax)


PLOTS = {
    "forest": lambda ax: q.plotting.plot_forest(COX, ax=ax),
    "forests": lambda ax: q.plotting.plot_forest({TEXT: COX, "b": COX}, "treated", ax=ax),
    "region": lambda ax: COX.confidence_region(["treated", TEXT], grid=3).plot(ax=ax),
    "profile": lambda ax: KM.fit(None, Y).confidence_region("residual_life").plot(unit=TEXT, ax=ax),
    "coefficient": lambda ax: PATH.plot(TEXT, ax=ax),
    "coefficients": lambda ax: PATH.plot(ax=ax),
    "unit": lambda ax: PATH.plot("treated", unit=TEXT, ax=ax),
    "rows": lambda ax: PATH.plot(X=X[:2].set_axis([TEXT, "b"]), ax=ax),
    "groups": lambda ax: q.compare_paths(KM, Y, GROUPS, t0=[0, 0.5]).plot(ax=ax),
    "contrast": lambda ax: q.compare_paths(KM, Y, GROUPS, t0=[0, 0.5]).plot_contrast(ax=ax),
    "models": lambda ax: compare_models({TEXT: COX, "b": KM}, X, Y, cv=2).plot(ax=ax),
    "calibrations": calibrations,
    "calibration": lambda ax: quantile_calibration(Y, 1.0).plot(unit=TEXT, ax=ax),
    "fit": lambda ax: goodness_of_fit(q.InverseWeightedQRL(), X, Y, by=TEXT).plot(ax=ax),
    "onsets": lambda ax: check_stationarity(study(q.LengthBiasedQRL).y).plot(unit=TEXT, ax=ax),
}


@pytest.mark.parametrize("name", PLOTS)
def test_text_is_neither_hidden_nor_read_as_a_formula(name):
    figure = Figure(figsize=(2, 2), dpi=30)
    PLOTS[name](figure.subplots())
    figure.savefig(io.BytesIO(), format="raw")
    texts = [text for text in figure.findobj(Text) if TEXT in text.get_text()]
    assert texts and not any(text.get_parse_math() for text in texts)


def test_rows_with_one_name_each_keep_their_key():
    ax = PATH.plot(X=X[:2].set_axis(["a", "a"]), ax=Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == ["a", "a"]
