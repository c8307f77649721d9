import tomllib

import h5py
from click.testing import CliRunner
from inputs.makers import compound, posterior, refusal, write_hdf5, write_samples

from fastsiren import Analysis
from fastsiren.catalogue.reading import read_catalogue
from fastsiren.catalogue.starter import write_starter
from fastsiren.commands import init


def test_init_lists_the_sample_files_and_guesses_nothing(tmp_path):
    folder, out = tmp_path / "pe", tmp_path / "out"
    (folder / "deeper").mkdir(parents=True)
    write_samples(folder / "GW170817_result.h5", distance_prior="euclidean")
    write_samples(folder / "deeper/=odd, name.h5")
    runs = {f"{label}/posterior_samples": compound(posterior()) for label in ("high", "low")}
    write_hdf5(folder / "IGWN-GW190425_081805-v2.h5", runs)
    write_hdf5(folder / "injections.h5", posterior(), total_generated=10**4)
    (folder / "README").write_text("Samples for the paper\n")

    output = CliRunner().invoke(init.command, [str(folder), "--out", str(out)]).output
    assert "Listed 3 events" in output
    assert output.count("Skipped") == 2
    table = out / "events.csv"
    assert "Choose a label: high, low" in table.read_text()
    assert table.read_text().count("Needs distance_prior") == 1
    assert tomllib.loads((out / "analysis.toml").read_text())["catalogue"] == {"events": table.name}
    assert refusal(read_catalogue, table).count("counterpart is empty") == 3

    table.write_text(table.read_text().replace(",,,,,,,,", ",low,missed,,,,,,"))
    events = read_catalogue(table, distance_prior="euclidean").events
    assert [event.name for event in events] == ["GW170817", "GW190425_081805", "=odd, name"]
    assert [len(event.load().cos_iota) for event in events] == [200] * 3
    config = out / "analysis.toml"
    config.write_text(config.read_text().replace("# distance_prior", "distance_prior"))
    table.write_text(table.read_text().replace("missed,,,", "found,0.035,0.001,", 1))
    assert Analysis.from_toml(config).parameter_names == [
        "H0",
        *(f"knot{number}" for number in range(1, 7)),
        "edge_width",
    ]
    assert "exists already" in refusal(write_starter, folder, out)


def test_init_needs_sample_files(tmp_path):
    h5py.File(tmp_path / "empty.h5", "w").close()
    assert "holds no sample files" in refusal(write_starter, tmp_path, tmp_path / "out")
    assert not (tmp_path / "out").exists()
