"""The `ccle-torch` command."""

from __future__ import annotations

import argparse
import codecs
import io
import locale
import pickle
import sys
import warnings
from collections.abc import Sequence
from itertools import count, pairwise
from pathlib import Path
from typing import Any

import jsonargparse
import yaml
from fsspec.core import url_to_fs
from lightning.pytorch.cli import LightningCLI
from lightning_utilities.core.apply_func import apply_to_collection

from ccle_torch.demo.main import run_demo
from ccle_torch.integration.callback import CCLECallback
from ccle_torch.integration.checkpoints import reading
from ccle_torch.integration.distributed import collectives
from ccle_torch.paper.experiments import EXPERIMENTS
from ccle_torch.paper.report import reproduce

_LIGHTNING_COMMANDS = {
    "fit": "train and calibrate, from --config FILE",
    "validate": "calibrate a trained model and save it, from --config FILE and --ckpt_path",
    "test": "measure a calibrated model, from --config FILE and --ckpt_path",
}


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command on these arguments, by default the process's."""
    given = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # for the user's docstrings in `--help`, and paths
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
    """LightningCLI, adding a default CCLECallback where the config lists none, and saving what `validate` makes."""

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        trainer: Any = super().instantiate_trainer(**kwargs)
        if not any(isinstance(callback, CCLECallback) for callback in trainer.callbacks):
            trainer.callbacks.insert(0, CCLECallback())
        return trainer

    def after_validate(self) -> None:
        """Write a new file: the checkpoint that was given, and any from an earlier call, stay as they are."""
        folder = f"{self.trainer.log_dir}/checkpoints"
        paths = (f"{folder}/calibrated{f'-v{version}' if version else ''}.ckpt" for version in count())
        free = next(path for path in paths if not url_to_fs(folder)[0].exists(path))
        path = collectives.from_rank_zero(self.trainer, free)
        self.trainer.save_checkpoint(path, weights_only=True)
        if self.trainer.is_global_zero:
            print(f"Saved the calibrated model as {path}")

    def _parse_ckpt_path(self) -> None:
        """Left to `parse_arguments`: Lightning's own stops at hyperparameters that are not the model's arguments."""

    def parse_arguments(self, parser: Any, args: Any) -> None:
        """Also take the hyperparameters in `--ckpt_path`, which Lightning does only from 2.5.5 on.

        A model trained elsewhere may have saved others, or objects. From those, take the arguments that fit.
        """
        super().parse_arguments(parser, args)
        config = self.config[self.config["subcommand"]]
        if not config.get("ckpt_path") or not Path(path := reading.main_file(str(config["ckpt_path"]))).is_file():
            return
        try:
            saved = reading.read_checkpoint(path, weights_only=True).get("hyper_parameters", {})
        except pickle.UnpicklingError:  # whether to trust it is for `--weights_only` to say
            return
        if "_class_path" in saved:
            given = {name: value for name, value in saved.items() if name not in ("_class_path", "_instantiator")}
            model = {"class_path": saved["_class_path"], "dict_kwargs": given}
            self.config = self.parser.parse_object({self.config["subcommand"]: {"model": model}}, self.config)
            return
        arguments = config["model"].get("init_args", {})
        for name, value in saved.items():
            if str(name).isidentifier() and name in arguments and _is_plain(value) and _is_plain(arguments[name]):
                arguments[name] = value


def _is_plain(value: Any) -> bool:
    """Whether it is data, as opposed to a class and its arguments."""
    if isinstance(value, list | tuple | dict):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return isinstance(value, int | float | str | None)


def _run_lightning(arguments: list[str]) -> None:
    sys.path.append(str(Path.cwd()))  # for the user's own classes
    split = [
        part for given in arguments for part in (given.split("=", 1) if given.startswith("--config=") else [given])
    ]
    decoded = [_config(given) if flag in ("--config", "-c") else given for flag, given in pairwise(["", *split])]
    warnings.filterwarnings("ignore", "LightningCLI's args parameter")
    encodings = (locale.getpreferredencoding(False), getattr(sys.stdout, "encoding", None) or "utf-8")
    if any(codecs.lookup(encoding).name != "utf-8" for encoding in encodings):
        jsonargparse.set_dumper("yaml", _ascii_yaml)  # for `--print_config`, and the config saved beside the logs
    _CLI(args=decoded, parser_kwargs={"prog": "ccle-torch"})


def _ascii_yaml(config: Any) -> str:
    """YAML with escapes. In an ASCII locale, the bytes of a UTF-8 argument have arrived as lone surrogates."""
    config = apply_to_collection(
        config, str, lambda text: text.encode(errors="surrogateescape").decode(errors="replace")
    )
    return yaml.safe_dump(config, sort_keys=False)


def _config(path: str) -> str:
    """The path of an ASCII file, and otherwise its text with escapes: the parser reads only the locale's encoding."""
    if not Path(path).is_file():  # the parser explains, or reads a pipe or a URL
        return path
    content = Path(path).read_bytes()
    if not content.strip():
        sys.exit(f"ccle-torch: error: --config {path} is empty. `ccle-torch fit --print_config` gives a start.")
    if content.isascii():
        return path
    try:
        text = content.decode("utf-16" if content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
        return str(yaml.serialize(yaml.compose(text, yaml.SafeLoader) or yaml.compose("{}", yaml.SafeLoader)))
    except yaml.YAMLError as error:
        sys.exit(f"ccle-torch: error: --config {path} is not YAML: {error}")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        sys.exit(f"ccle-torch: error: line {line} of --config {path} is not UTF-8. Save the file as UTF-8.")
