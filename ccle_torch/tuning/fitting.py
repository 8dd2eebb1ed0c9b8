"""The former home of `table.fit`."""

from ccle_torch.tuning.table import fit

__all__ = ["fit"]
