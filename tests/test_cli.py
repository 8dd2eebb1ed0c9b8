"""The command, on the files in configs/."""

import sys
from pathlib import Path

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from ccle_torch import load_calibrated
from ccle_torch.cli import main
from ccle_torch.demo import DemoData, DemoModel
from tests.lightning_tools import trainer
from tests.processes import ROOT, run_python
from tests.reference import standard_error

CONFIGS = ROOT / "configs"
SHORT = ["--data.rows=600", "--trainer.max_epochs=2", "--trainer.enable_progress_bar=false"]


@pytest.fixture(autouse=True)
def _as_a_command(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")  # so that it is unset again afterwards


def checkpoint():
    (path,) = Path("lightning_logs").glob("*/checkpoints/*.ckpt")
    return path


def test_demo(capsys):
    main(["demo", "--out", "logs"])
    events = EventAccumulator("logs/demo/version_0").Reload()
    keys = ("rmse_raw", "rmse_corrected", "coverage", "size_vs_ball")
    raw, corrected, coverage, size = figures = [events.Scalars(f"ccle/test_{key}")[0].value for key in keys]
    assert corrected < 0.7 * raw
    assert size < 0.7
    assert abs(coverage - 0.9) < 3 * standard_error(0.9, 2000, 2000)
    printed = capsys.readouterr().out
    assert all(f"{figure:.3f}" in printed for figure in figures)


@pytest.mark.parametrize("config", sorted(path.name for path in CONFIGS.glob("*.yaml")))
def test_each_config_fits(config):
    arguments = ["fit", "--config", str(CONFIGS / config), *SHORT]
    if config == "ddp.yaml":
        run_python("-m", "ccle_torch", *arguments)
    else:
        main(arguments)
    model, (x, y) = load_calibrated(DemoModel, checkpoint()), DemoData().test.tensors
    assert model.predict_sets(x).contains(y).float().mean() > 0.9 - 3 * standard_error(0.9, 400, 2000)
    rows = model.prediction_ellipsoid.calibration_rows
    assert rows == (400 if config == "adaptive.yaml" else 600)  # tuning holds out a third


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_windows_files_and_exponents_through_all_three_commands(encoding, capsys):
    Path("c.yaml").write_bytes((CONFIGS / "hidden_features.yaml").read_text().replace("\n", "\r\n").encode(encoding))
    main(["fit", "--config", "c.yaml", *SHORT])
    assert load_calibrated(DemoModel, checkpoint()).prediction_ellipsoid.ridge == 0.001
    path = str(checkpoint())
    for command, expected in (("validate", "ccle/val_coverage"), ("test", "CCLE on the test rows")):
        main([command, "--config", "c.yaml", "--ckpt_path", path])
        assert expected in capsys.readouterr().out


@pytest.mark.parametrize("others", [{}, {"note": "not an argument"}, {"folder": Path("an object")}])
def test_validate_saves_a_model_trained_elsewhere_for_test(others, capsys):
    model, data, runner = DemoModel(width=9), DemoData(rows=600), trainer()
    model.hparams.update(others)
    runner.fit(model, data)
    runner.save_checkpoint("elsewhere.ckpt")
    before, common = Path("elsewhere.ckpt").read_bytes(), ["--config", str(CONFIGS / "default.yaml"), *SHORT]
    trusting = ["--weights_only=false", "--model.width=9"] if "folder" in others else []
    main(["validate", *common, "--ckpt_path=elsewhere.ckpt", *trusting])
    assert str(checkpoint()) in capsys.readouterr().out
    assert Path("elsewhere.ckpt").read_bytes() == before
    x, y = data.test.tensors
    sets = load_calibrated(DemoModel, checkpoint()).predict_sets(x)
    torch.testing.assert_close(sets.prediction, model(x))
    main(["test", *common, f"--ckpt_path={checkpoint()}"])
    assert f"{sets.contains(y).float().mean():.3f} on 600 rows" in capsys.readouterr().out


def test_print_config_in_an_ascii_locale():
    logger = "  logger:\n    class_path: CSVLogger\n    init_args: {save_dir: logs, prefix: caf\u00e9}  # \u2603\n"
    Path("c.yaml").write_text((CONFIGS / "default.yaml").read_text() + logger, encoding="utf-8")
    arguments = ["fit", "--config=c.yaml", "--trainer.default_root_dir=\u00fcber", "--print_config"]
    printed = run_python("-m", "ccle_torch", *arguments, LC_ALL="C", PYTHONUTF8="0", PYTHONCOERCECLOCALE="0")
    options = yaml.safe_load(printed)["trainer"]
    assert (options["logger"]["init_args"]["prefix"], options["default_root_dir"]) == ("caf\u00e9", "\u00fcber")


def test_the_users_own_classes_get_a_default_callback():
    Path("my_own_model.py").write_text("from ccle_torch.demo import DemoModel\nclass Mine(DemoModel): pass")
    main(["fit", "--model=my_own_model.Mine", "--data=ccle_torch.demo.DemoData", *SHORT])
    assert load_calibrated(sys.modules["my_own_model"].Mine, checkpoint()).prediction_ellipsoid.is_calibrated


@pytest.mark.parametrize(("right", "wrong"), [("alpha", "alpah"), ("max_epochs", "max_epoch"), ("data:", "dta:")])
def test_a_misspelt_key_is_named(right, wrong, capsys):
    Path("c.yaml").write_text((CONFIGS / "default.yaml").read_text().replace(right, wrong))
    with pytest.raises(SystemExit):
        main(["fit", "--config", "c.yaml"])
    assert wrong.strip(":") in capsys.readouterr().err.split("error:")[-1]


@pytest.mark.parametrize(
    ("content", "message"), [(b"\n# caf\xe9", r"line 2 of --config c\.yaml"), (b"\r\n", "is empty")]
)
def test_unreadable_configs_say_why(content, message):
    Path("c.yaml").write_bytes(content)
    with pytest.raises(SystemExit, match=message):
        main(["fit", "--config=c.yaml"])
