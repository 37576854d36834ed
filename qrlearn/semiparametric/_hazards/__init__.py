"""Proportional hazards, of one kind of event (Cox) or of a subdistribution (Fine and Gray).

`cox` and `fine_gray` define the risk sets, `base` fits them, and `model` holds the fitted curves
and their sampling error.
"""
