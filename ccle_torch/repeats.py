"""Noticing calibration rows, or clusters, that `tune` has already seen."""

import torch
from torch import Tensor

from ccle_torch.rows import hashes
from ccle_torch.rows.rows import Rows
from ccle_torch.rows.warn import CoverageWarning, warn


def sketches(rows: Rows, holdout: Rows | None) -> tuple[Tensor, Tensor]:
    """Samples of the hashes of the tuning rows, and of their clusters' labels, by which to know them again."""
    parts = [rows] if holdout is None else [rows, holdout]
    of_rows = torch.cat([_hashes(part) for part in parts])
    of_labels = torch.cat([_label_hashes(part) for part in parts])
    return hashes.sketch(of_rows), hashes.sketch(of_labels)


def warn_of_repeats(tuning_rows: Tensor, tuning_clusters: Tensor | None, rows: Rows) -> None:
    """Warn of calibration rows, or clusters, that are in these `sketches`."""
    if hashes.repeats_rows(tuning_rows, _hashes(rows)):
        warn(
            "Calibration rows repeat rows given to `tune`, which voids the coverage guarantee. "
            "Tune and calibrate on disjoint rows.",
            CoverageWarning,
        )
    elif tuning_clusters is not None and torch.isin(_label_hashes(rows), tuning_clusters).any():
        warn(
            "Some labels in `clusters` are also those of rows that the head was tuned on, or the model trained on. "
            "If they name the same subjects, that voids the coverage guarantee: hold out whole clusters. If they do "
            "not, give them distinct labels.",
            CoverageWarning,
        )


def _label_hashes(rows: Rows) -> Tensor:
    if rows.clusters is None:
        return hashes.label_hashes([])
    return hashes.label_hashes([rows.clusters.labels[code] for code in rows.clusters.codes.unique().tolist()])


def _hashes(rows: Rows) -> Tensor:
    assert rows.target is not None
    return hashes.row_hashes(rows.features, rows.target)
