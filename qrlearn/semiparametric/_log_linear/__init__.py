"""The model log(quantile residual life) = intercept + X @ coef, from the data to its tests.

In the order of a fit:

- `doubly_robust`, `jung_jeong`, `inverse_weighted`, `competing_risks`, `empirical_likelihood`: the
  estimators;
- `base`: the steps that they share, with `advice` for when the data fall short;
- `pilot`, `reach`: where each row's quantile lies, and how much the row counts;
- `equations`, `jung_jeong_equation`, `augmented_equation`: the estimating equations;
- `smoothing`: the smoothed equation and its root;
- `sandwich`, `statistics`: its covariance, and Wald and bootstrap inference;
- `smoothed_score`, with `null_score` and `score_ends`, and `dispersion`: tests from the estimating
  function;
- `likelihood_ratio`, with `regression_likelihood`, `likelihood_search` and `rising`: tests from
  the empirical likelihood;
- `residual_process`: the check of the model's form.
"""
