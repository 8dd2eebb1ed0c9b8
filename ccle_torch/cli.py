"""The `ccle-torch` command."""

from __future__ import annotations

import argparse
import codecs
import sys
import warnings
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from lightning.pytorch.cli import LightningCLI

from ccle_torch.demo.main import run_demo
from ccle_torch.integration.callback import CCLECallback
from ccle_torch.paper.experiments import EXPERIMENTS
from ccle_torch.paper.report import reproduce

_LIGHTNING_COMMANDS = {
    "fit": "train and calibrate, from --config FILE",
    "validate": "calibrate a trained model, from --config FILE and --ckpt_path",
    "test": "measure a calibrated model, from --config FILE and --ckpt_path",
}


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command on these arguments, by default the process's."""
    given = list(sys.argv[1:] if arguments is None else arguments)
    if given and given[0] in _LIGHTNING_COMMANDS:
        _run_lightning(given)
        return
    parser = argparse.ArgumentParser(prog="ccle-torch", description="Conformal prediction ellipsoids for Lightning.")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="train a biased network and correct it, with no download")
    demo.add_argument("--out", type=Path, default=Path("lightning_logs"), help="where TensorBoard events go")
    paper = commands.add_parser("paper", help="reproduce the paper's tables and histograms")
    paper.add_argument("experiments", nargs="*", help=f"by default all: {', '.join(EXPERIMENTS)}")
    paper.add_argument("--full", action="store_true", help="use the paper's sample sizes, which takes hours")
    paper.add_argument("--out", type=Path, default=Path("paper_results"), help="where tables and histograms go")
    paper.add_argument("--seed", type=int, default=0)
    for name, description in _LIGHTNING_COMMANDS.items():
        commands.add_parser(name, help=description)
    options = parser.parse_args(given)
    if options.out.is_file():
        parser.error(f"--out must be a folder, got the file {options.out}")
    if options.command == "demo":
        run_demo(options.out)
    elif unknown := [name for name in options.experiments if name not in EXPERIMENTS]:
        paper.error(f"no experiment is named {unknown[0]!r}; choose from {', '.join(EXPERIMENTS)}")
    elif options.seed < 0:
        paper.error(f"--seed must be 0 or more, got {options.seed}")
    else:
        reproduce(options.experiments or list(EXPERIMENTS), options.out, options.full, options.seed)


class _CLI(LightningCLI):
    """LightningCLI, adding a default CCLECallback where the config lists none."""

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        trainer: Any = super().instantiate_trainer(**kwargs)
        if not any(isinstance(callback, CCLECallback) for callback in trainer.callbacks):
            trainer.callbacks.insert(0, CCLECallback())
        return trainer


def _run_lightning(arguments: list[str]) -> None:
    sys.path.append(str(Path.cwd()))  # for the user's own classes
    split = [
        part for given in arguments for part in (given.split("=", 1) if given.startswith("--config=") else [given])
    ]
    decoded = [_config(given) if flag in ("--config", "-c") else given for flag, given in pairwise(["", *split])]
    warnings.filterwarnings("ignore", "LightningCLI's args parameter")
    _CLI(args=decoded, parser_kwargs={"prog": "ccle-torch"})


def _config(path: str) -> str:
    """The path of an ASCII file, and otherwise its text: the parser itself reads only the locale's encoding."""
    if not Path(path).is_file():  # the parser explains, or reads a pipe or a URL
        return path
    content = Path(path).read_bytes()
    if not content.strip():
        sys.exit(f"ccle-torch: error: --config {path} is empty. `ccle-torch fit --print_config` gives a start.")
    if content.isascii():
        return path
    try:
        return content.decode("utf-16" if content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        sys.exit(f"ccle-torch: error: line {line} of --config {path} is not UTF-8. Save the file as UTF-8.")
