"""A first analysis of the Rotterdam breast cancer cohort. Run it with ``make demo``."""

import pandas as pd

from qrlearn import JungJeongQRL, KaplanMeierQRL
from qrlearn.datasets import load_rotterdam
from qrlearn.model_selection import compare_models

X, y = load_rotterdam(return_X_y=True)
# The length of follow-up depends on the covariates here, so censoring gets a model of its own.
model = JungJeongQRL(t0=2.0, quantile=0.25, censoring="cox").fit(X, y)

print(f"Of {len(X):,} patients, {model.n_survivors_:,} were still followed 2 years after surgery.")
print("How many more years until a quarter of such survivors have died?\n")
print("Effects on the log of that time, with 95% intervals; a time ratio below 1 shortens it:")
print(model.summary())

patients = pd.DataFrame(
    {
        "age": [50, 50, 65, 65],
        "size": ["<=20", "20-50", "20-50", ">50"],
        "grade": [3, 3, 3, 3],
        "nodes": [0, 2, 4, 10],
    }
)
lower, upper = model.predict_confidence_interval(patients).T
answers = patients.assign(years_left=model.predict(patients), lower=lower, upper=upper)
print("\nThree in four patients like these outlive years_left; the 95% interval is for that time:")
print(answers.round(1).to_string(index=False))

models = {"JungJeongQRL": model, "KaplanMeierQRL": KaplanMeierQRL(t0=2.0, quantile=0.25)}
scores = compare_models(models, X, y, cv=5)
print("\nFive-fold cross-validated D² (higher is better; Kaplan-Meier ignores the covariates):")
print(scores.to_frame()[["score", "std"]].round(3).to_string())
