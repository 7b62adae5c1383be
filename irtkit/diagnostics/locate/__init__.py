"""`locate_misfit`: find the strongest cause of misfit, allow for it, and test again.

- `api.py` has the public function and its result, and `covariates.py` reads its `group`.
- `search.py` is the stepwise loop.
- `cause.py` says what a kind of cause provides. Each kind is a file in `kinds/`, and a line in
  `registry.py`.
- `current_model.py` refits the model with the causes found so far allowed for, on items that
  `whole_items.py` adds up and splits.
- `residuals.py` and `scan.py` compute the score tests. `candidate.py` holds the strongest of them,
  and tells which of the user's items it is about.
- `repair.py` makes the repaired fit that the user gets back.
"""
