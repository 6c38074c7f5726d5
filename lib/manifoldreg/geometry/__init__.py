"""Pure functions on covariance matrices. A `Stack` is any array of shape (..., P, P).

The numbers of equations, propositions and sections are those of Sabbagh et al. (2019).
"""
