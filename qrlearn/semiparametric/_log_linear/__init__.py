"""The model log(quantile residual life) = intercept + X @ coef, from the data to its tests.

In the order of a fit:

- `jung_jeong`, `inverse_weighted`, `competing_risks`, `empirical_likelihood`: the estimators;
- `base`: the steps that they share, with `advice` for when the data fall short;
- `equations`, `jung_jeong_equation`: the estimating equations, and how each is solved;
- `horizon`, `precision`: the rows that enter an equation;
- `smoothing`: the sandwich covariance, and the smoothed equation;
- `smoothed_score`, `dispersion`: tests from the estimating function;
- `likelihood_ratio`, with `regression_likelihood`, `likelihood_search` and `rising`: tests from
  the empirical likelihood;
- `residual_process`: the check of the model's form.
"""
