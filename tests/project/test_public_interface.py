from typing import Literal

import click
import pytest
from project.public_interface import (
    SNAPSHOT,
    breaches,
    describe,
    of_command,
    of_object,
    of_section,
)

from fastsiren.files.settings import Section


def test_every_promise_is_kept():
    promised = set(SNAPSHOT.read_text(encoding="utf-8").splitlines())
    assert {line.split()[0] for line in promised} == {"python", "command", "setting"}
    assert breaches(promised, describe()) == []


@pytest.mark.parametrize(
    ("later", "compatible"),
    [
        (lambda path, seed=1, steps=2: None, True),
        (lambda path=None, seed=1: None, True),
        (lambda path: None, False),
        (lambda file, seed=1: None, False),
        (lambda path, seed: None, False),
        (lambda path, *, seed=1: None, False),
        (lambda path, steps=2, seed=1: None, False),
        (lambda path, seed=1, *, steps: None, False),
    ],
)
def test_only_a_signature_that_breaks_old_calls_is_a_breach(later, compatible):
    promised = set(of_object("run", lambda path, seed=1: None))
    assert (breaches(promised, set(of_object("run", later))) == []) == compatible


def test_a_flag_may_be_added_but_not_removed():
    fewer, more = (
        set(of_command("run", click.Command("run", params=[click.Option([f]) for f in flags])))
        for flags in (["--out"], ["--out", "--seed"])
    )
    assert breaches(fewer, more) == []
    assert breaches(more, fewer) == ["gone: command run takes --seed"]


def test_a_keyword_may_be_added_but_not_removed():
    class Fewer(Section):
        edge: Literal["step"] | None = None

    class More(Section):
        edge: Literal["step", "sigmoid"] | None = None

    fewer, more = set(of_section("file", Fewer)), set(of_section("file", More))
    assert breaches(fewer, more) == []
    assert breaches(more, fewer) == ["gone: setting file.edge = sigmoid"]
