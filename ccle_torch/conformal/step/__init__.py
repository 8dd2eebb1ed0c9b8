"""The paper's step: CCLE on n rows of features X and residuals R, in float64.

The argument. Take the mean and the ridge covariance of (X, R) over the n rows and the query together, and let a row's
score be its squared Mahalanobis distance (joint), or that less the one of its features alone (adjusted). This treats
all n + 1 rows alike, so their scores are exchangeable although the covariance was fitted on them. `exact` ranks those
scores. The paper shows that the exact set lies inside an ellipsoid, which therefore covers at least as often.

The ellipsoid. In `ellipsoid`, one Cholesky factor L of the n rows' covariance whitens them into (u_i, e_i), with
s_i = |e_i|^2. A query with whitened features u has the leverage h = |u|^2, the centre mean(R) + L21 u and the matrix
L22 L22'. `radii` gives its radius from the conformal rank of

- joint: |u_i|^2 + s_i, which is sorted once;
- adjusted: s_i + (1 + u.u_i)^2 / (n + 1 + h), which depends on the query.

`pruning` and `shortlists` only find the latter faster. Their result equals that of a full scan.
"""
