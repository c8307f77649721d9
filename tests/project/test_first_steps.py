"""What the commands say to someone who is using them for the first time."""

import shlex
import tomllib

import numpy as np
import pytest
from click.testing import CliRunner
from inputs.makers import write_samples
from results.made_up import made_up_chain, made_up_result, made_up_tables

import fastsiren
from fastsiren import Analysis, InputError, Scenario
from fastsiren.cli import group
from fastsiren.results.terminal import terminal_text


def run(*words):
    return CliRunner().invoke(group, [str(word) for word in words], catch_exceptions=False).output


@pytest.mark.parametrize("command", [["check"], ["infer", "--out", "result"]], ids=" ".join)
@pytest.mark.parametrize(
    ("given", "advice"),
    [
        ("study", "Name the file in it: study/analysis.toml"),
        (".", "is a folder, not a settings file. Give the TOML file"),
        ("study/events.csv", "Give the TOML file"),
        ("study/analysis.toml", r"has no \[catalogue\] or \[selection\] section"),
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


@pytest.mark.parametrize(
    ("command", "section", "owner"),
    [
        ("calibrate", "catalogue", "infer"),
        ("forecast", "selection", "infer"),
        ("simulate", "catalogue", "infer"),
        ("forecast", "calibration", "calibrate"),
        ("infer", "forecast", "forecast"),
    ],
)
def test_the_settings_of_another_command_get_one_message(command, section, owner, tmp_path):
    (tmp_path / "a.toml").write_text(f"[{section.title()}]\n[counterparts]\nother = 1\n")
    with pytest.raises(InputError) as caught:
        run(command, tmp_path / "a.toml", "--out", tmp_path / "out")
    (message,) = str(caught.value).splitlines()
    assert f"a.toml has a [{section}] section, so it is for `fastsiren {owner}`" in message
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"h0": 70}, "h0 belongs in the section 'cosmology'"),
        ({"evnts": 5}, "Did you mean 'events'"),
        ({"cosmology": {"H0": -1}}, r"\[cosmology\] H0 = -1"),
        (
            {
                "population": {"masses": "uniform"},
                "counterparts": {"min_snr": 20},
                "searches": {"wide": {"max_snr": 15}},
            },
            "max_snr must be above min_snr",
        ),
    ],
)
def test_a_bad_scenario_in_python_is_bad_input(settings, message):
    with pytest.raises(InputError, match=message):
        Scenario(**settings)


def test_a_scenario_is_the_same_from_keywords_and_from_a_file(tmp_path):
    (tmp_path / "a.toml").write_text('events = 5\n[counterparts]\ncurve = "reach.csv"\n')
    given = Scenario(events=5, counterparts={"curve": tmp_path / "reach.csv"})
    assert Scenario.from_toml(tmp_path / "a.toml") == given
    assert given.model_fields_set == {"events", "counterparts"}


def test_a_number_in_place_of_a_scenario(tmp_path):
    with pytest.raises(InputError, match=r"Scenario\(events=10\)"):
        fastsiren.simulate_events(10)
    with pytest.raises(InputError, match="of type dict"):
        fastsiren.simulate({"events": 10}, tmp_path)


def test_the_package_knows_its_version(root):
    project = tomllib.loads((root / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert fastsiren.__version__ == project["version"]


@pytest.mark.parametrize("command", [[], ["infer"], ["submit"]], ids=" ".join)
def test_help_has_a_short_flag(command):
    assert "Show this message" in run(*command, "-h")


def test_check_says_in_words_what_would_be_fitted(tmp_path):
    scenario = {
        "events": 6,
        "injections": 1000,
        "pe": {"samples": 200},
        "searches": {name: {"beta2": 300} for name in ("wide", "deep", "south")},
    }
    fastsiren.simulate(Scenario(**scenario), tmp_path)

    def said(**sections):
        settings = {"catalogue": {"events": "catalogue.h5"}} | sections
        return "\n".join(Analysis.from_dict(settings, tmp_path).check())

    text = said(
        selection={"network": "O4"},
        counterparts={"reach": "isotropic"},
        searches={
            "wide": {"reach": "cos2", "edge": "sigmoid"},
            "deep": {},
            "south": {"same_as": "deep"},
        },
        priors={"H0": {"gaussian": [70, 5]}, "beta1": 40, "beta2": {"log_uniform": [10, 900]}},
    )
    for words in (
        "Selection: the simulator's network O4, at SNR 12 or more",
        "cos2 with a sigmoid edge for wide",
        "isotropic with a step edge for deep and south",
        "H0: Gaussian, 70 ± 5, from 30 to 110 km/s/Mpc",
        "beta2_deep: log-uniform from 10 to 900 Mpc",
        "Fixed: Om0 = 0.30966, ",
        "beta1_wide = 40 Mpc",
    ):
        assert words in text
    text = said(selection={"injections": "injections.h5"}, counterparts={"reach": "ignore"})
    assert f"found injections in {tmp_path / 'injections.h5'}\nReach: ignored" in text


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
