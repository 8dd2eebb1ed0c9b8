"""The switch-off study replaces things that exist, and reports what a part is known to gain."""

from pkgutil import resolve_name

from benchmarks import ablation
from benchmarks.switches import SWITCHES


def test_every_switch_replaces_something_that_exists():
    for switch in SWITCHES.values():
        for target, value in switch.replacements.items():
            assert resolve_name(f"ccle_torch.{target}") != value


def test_the_check_on_calibration_rows_gains_under_drift_and_an_idle_part_gains_nothing(tmp_path, capsys):
    ablation.main([str(tmp_path), "recheck", "heavy_tails", "--cases", "drifting level"])
    recheck, idle = (float(line.split("|")[3]) for line in capsys.readouterr().out.splitlines()[2:])
    assert recheck > 20
    assert idle == 0
