"""The small model and data that `ccle-torch demo` and the files in `configs/` run."""

from ccle_torch.demo.modules import DemoData, DemoModel

__all__ = ["DemoData", "DemoModel"]
