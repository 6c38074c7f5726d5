"""scikit-learn estimators: covariances to features, and features to predictions.

The paper's pipeline (its Figure 2) is `projections`, `embeddings`, `scaling` and `ridge`, in that
order. `features` applies the first two to every band, and `pipeline` joins all four. `multiscale`
and `multikernel` are our own additions. The numbers of equations, propositions and sections are
those of Sabbagh et al. (2019).
"""
