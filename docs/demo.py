"""A first analysis of the Rotterdam breast cancer cohort. Run it with ``make demo``."""

import pandas as pd

from qrlearn import DoublyRobustQRL, KaplanMeierQRL
from qrlearn.datasets import load_rotterdam
from qrlearn.model_selection import compare_models

X, y = load_rotterdam(return_X_y=True)
model = DoublyRobustQRL(t0=2.0, quantile=0.25).fit(X, y)

print("Two years after surgery, how many more years until a quarter of the survivors have died?")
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

models = {"DoublyRobustQRL": model, "KaplanMeierQRL": KaplanMeierQRL(t0=2.0, quantile=0.25)}
scores = compare_models(models, X, y, cv=5)
print("\nFive-fold cross-validated D² (higher is better; Kaplan-Meier ignores the covariates):")
print(scores.to_frame()[["score", "std"]].round(3).to_string())
