"""`ccle-torch demo`."""

import logging
import warnings
from pathlib import Path

import lightning as L
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch.loggers import TensorBoardLogger

from ccle_torch.demo.modules import DemoData, DemoModel
from ccle_torch.integration.callback import CCLECallback


def run_demo(folder: Path) -> None:
    """Train a biased network with the callback, and print what the callback makes of it."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    warnings.filterwarnings("ignore", module="lightning")
    L.seed_everything(0)
    model, data, logger = DemoModel(), DemoData(), TensorBoardLogger(folder, name="demo")
    trainer = L.Trainer(
        callbacks=[CCLECallback(alpha=0.1)],
        logger=logger,
        max_epochs=10,
        accelerator="cpu",
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    print("Training a network on rows that lack an effect present in the validation and test rows ...")
    trainer.fit(model, data)
    (figures,) = trainer.test(model, data, verbose=False)
    print(
        f"  raw error (RMSE)        {figures['ccle/test_rmse_raw']:.3f}\n"
        f"  corrected error (RMSE)  {figures['ccle/test_rmse_corrected']:.3f}\n"
        f"  coverage                {figures['ccle/test_coverage']:.3f} on {len(data.test)} test rows, for 0.900\n"
        f"  size against the ball   {figures['ccle/test_size_vs_ball']:.3f}\n"
        f"Curves and checkpoint are in {logger.log_dir}. To see them: tensorboard --logdir {folder}"
    )
