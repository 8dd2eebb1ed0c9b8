"""The exact conformal sets that the paper's ellipsoids enclose."""

import torch
from torch import Tensor

from ccle_torch.conformal.step.moments import ridge_moments
from ccle_torch.rows import inputs
from ccle_torch.rows.chunks import row_chunks
from ccle_torch.rows.inputs import Array
from ccle_torch.rows.layout import RowLayout
from ccle_torch.rows.rows import Rows
from ccle_torch.sets.rounding import round_down


@torch.no_grad()
def exact_p_value(
    features: Array | None,
    prediction: Array,
    target: Array,
    calibration: tuple[Array | None, Array, Array],
    score: str = "adjusted",
    ridge: float = 0.0,
) -> Tensor:
    """P-values of the exact conformal set, (m,): a target belongs to it exactly when its p-value exceeds alpha.

    The set is {z : S_{n+1}(z) <= S_(r)(z)}, with every score taken under the covariance of all n + 1 rows. It is not
    an ellipsoid, and each query costs a pass over the calibration rows, which is why a head does not keep them.

    Args:
        features: X of the queries, (m, ...), or None.
        prediction: (m, ...).
        target: The candidates, shaped as the prediction.
        calibration: The (features, prediction, target) of the n calibration rows.
        score: "adjusted" or "joint".
        ridge: The paper's lambda.
    """
    inputs.check_choice("score", score, ("adjusted", "joint"))
    ridge = inputs.check_non_negative("ridge", ridge)
    if not isinstance(calibration, tuple | list) or len(calibration) != 3 or calibration[2] is None:
        raise ValueError("`calibration` must be a tuple (features, prediction, target).")
    known = Rows.read(*calibration)
    queries = Rows.read(features, prediction, inputs.required_target(target), names=known.names)
    RowLayout.of(known).check(queries, "calibrated")
    if not len(known):
        raise ValueError("`calibration` has 0 rows. Pass at least one.")
    known.refuse_bad_values()
    queries.refuse_bad_values()

    (n, k), residual = known.features.shape, known.residual()
    mean, factor = ridge_moments(known.features, residual, residual.new_full((k + residual.shape[1],), ridge).diag())
    rows, whitened = (
        torch.linalg.solve_triangular(factor.T, torch.cat([p.features, p.residual()], 1) - mean, upper=True, left=False)
        for p in (known, queries)
    )
    counts = rows.new_empty(len(queries))
    for chunk in row_chunks(len(queries), n, least=1):
        scores, own = _augmented_scores(rows, whitened[chunk])
        if score == "adjusted":
            feature_scores, own_feature = _augmented_scores(rows[:, :k], whitened[chunk, :k])
            scores, own = scores - feature_scores, own - own_feature
        # Rounding must not break a tie against the query.
        counts[chunk] = (scores >= own - 1e-12 * n).sum(1)
    return round_down((counts + 1) / (n + 1), inputs.result_dtype(queries.original)).to(queries.original.device)


def _augmented_scores(rows: Tensor, queries: Tensor) -> tuple[Tensor, Tensor]:
    """The diagonal of the paper's S(z) from whitened rows: the calibration rows', (m, n), and the query's, (m, 1).

    With g = |v|^2, S_i = |v_i|^2 + 1/(n + 1) - (1 + v.v_i)^2 / (n + 1 + g) and S_{n+1} = n^2 g / ((n + 1)(n + 1 + g)).
    """
    n, g = len(rows), queries.square().sum(1, keepdim=True)
    scores = rows.square().sum(1) + 1 / (n + 1) - (1 + queries @ rows.T).square() / (n + 1 + g)
    return scores, n**2 / (n + 1) * g / (n + 1 + g)
