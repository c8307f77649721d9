"""What the commands say to someone who is using them for the first time."""

import shlex

import numpy as np
import pytest
from click.testing import CliRunner
from inputs.makers import write_samples
from results.made_up import made_up_chain, made_up_result, made_up_tables

from fastsiren import Analysis, InputError
from fastsiren.cli import group
from fastsiren.results.terminal import terminal_text


def run(*words):
    return CliRunner().invoke(group, [str(word) for word in words], catch_exceptions=False).output


@pytest.mark.parametrize("command", [["check"], ["infer", "--out", "result"]], ids=" ".join)
@pytest.mark.parametrize(
    ("given", "advice"),
    [
        ("study", "Name the config in it: study/analysis.toml"),
        (".", "is a folder, not a config file. `fastsiren init`"),
        ("study/events.csv", "Give the TOML file"),
    ],
)
def test_another_path_in_place_of_the_config(command, given, advice, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study").mkdir()
    (tmp_path / "study/analysis.toml").touch()
    (tmp_path / "study/events.csv").write_text("name,samples,counterpart\n")
    with pytest.raises(InputError, match=advice):
        run(*command, given)
    assert not (tmp_path / "result").exists()


def test_a_config_without_a_selection_is_told_the_choices():
    with pytest.raises(InputError, match=r"selection: give exactly one of injections"):
        Analysis.from_dict({"catalogue": {"events": "events.csv"}})


def test_the_command_that_init_suggests_can_be_pasted(tmp_path):
    write_samples(tmp_path / "one.h5")
    output = run("init", tmp_path, "--out", tmp_path / "my study")
    assert "Listed 1 event in" in output
    assert shlex.split(output.splitlines()[-1])[-1] == str(tmp_path / "my study/analysis.toml")


def test_the_demo_needs_no_argument():
    assert str(group.commands["demo"].make_context("demo", []).params["out"]) == "demo"


def test_the_terminal_says_when_h0_was_fixed():
    chain = made_up_chain(["beta1", "beta2"])
    fixed = made_up_result(chain=chain, fixed={"H0": 70.0}, uncorrected=None)
    assert "H0 was not measured: [priors] fixes it at 70." in terminal_text(fixed)
    assert "not measured" not in terminal_text(made_up_result())


@pytest.mark.parametrize(("redshifts", "is_listed"), [(1, False), (2, True)])
def test_a_lone_redshift_is_not_said_to_shift_h0(redshifts, is_listed):
    tables = made_up_tables(10)
    tables["events"]["redshift"] = np.where(np.arange(10) < redshifts, 0.01, np.nan)
    assert ("if left out" in terminal_text(made_up_result(tables=tables))) == is_listed
