"""Cross-validation on arrays: the design, its splits, their fits, scores and permutations.

The estimators only fit and predict. All sharing of work between folds happens here.
"""
