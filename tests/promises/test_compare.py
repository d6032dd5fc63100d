"""The comparisons fail on what would break a user's program, and pass on additions."""

import dataclasses
import json
from typing import Literal

import pytest
from pydantic import create_model

from tests.promises.compare import differences, surface_breaks, table_differences
from tests.promises.declared import describe_class, describe_settings, describe_signature
from tests.promises.release import SURFACES

FIRST = json.loads((SURFACES / "4900276.json").read_text())


def breaks(describe, released, present):
    return surface_breaks({"part": describe(released)}, {"part": describe(present)})


@pytest.mark.parametrize("section", FIRST)
def test_the_removal_of_any_released_name_is_reported(section):
    names = FIRST[section]
    assert names
    for name in names:
        rest = {other: traits for other, traits in names.items() if other != name}
        assert surface_breaks({section: names}, {section: rest}) == [f"{section}: {name} is gone"]


@pytest.mark.parametrize(
    ("changed", "reported"),
    [
        (lambda folder, wait_s=60, *, key=None, more=1: None, None),
        (lambda folder=".", wait_s=60, key=None: None, None),
        (lambda path, wait_s=60, *, key=None: None, "open/folder is gone"),
        (lambda folder, wait_s=5, *, key=None: None, "open/wait_s has lost 'default 60'"),
        (lambda folder, more=1, wait_s=60, *, key=None: None, "open/wait_s has lost 'position 1'"),
        (lambda folder, *, wait_s=60, key=None: None, "open/wait_s has lost 'position 1'"),
        (lambda folder, /, wait_s=60, *, key=None: None, "open/folder has lost 'by name'"),
        (lambda folder, wait_s=60, *, key: None, "open/key has become required"),
        (lambda folder, wait_s=60, *, key=None, more: None, "open/more has become required"),
    ],
)
def test_a_signature_may_only_accept_more(changed, reported):
    found = breaks(lambda f: describe_signature("open", f), lambda folder, wait_s=60, *, key=None: None, changed)
    assert f"part: {reported}" in found if reported else not found


@pytest.mark.parametrize(
    ("fields", "reported"),
    [
        (["xy", ("area", int, 0)], []),
        (["xy", "area"], ["part: Blob/area has become required"]),
        ([], ["part: Blob/xy is gone"]),
    ],
)
def test_a_field_that_is_added_to_a_message_needs_a_default(fields, reported):
    def describe(own):
        return describe_class("Blob", dataclasses.make_dataclass("Blob", own, kw_only=True))

    assert breaks(describe, ["xy"], fields) == reported


def test_settings_keep_their_keys_and_choices_and_only_an_added_section_may_require_keys():
    def rig(*choices, **more):
        return create_model("Rig", level=(Literal[choices], "full"), **more)

    released, section = rig("full", "patches"), create_model("Section", file=(str, ...))
    assert not breaks(describe_settings, released, rig("full", "patches", "results", sound=(section | None, None)))
    assert breaks(describe_settings, released, rig("full", "results")) == ["part: level has lost 'choice patches'"]
    assert breaks(describe_settings, released, rig("full", "patches", fps=(int, ...))) == [
        "part: fps has become required"
    ]


def test_values_may_gain_keys_and_nothing_else():
    then = {"rows": [{"x": 1, "hz": float("nan")}]}
    assert not differences(then, {"rows": [{"x": 1, "hz": float("nan"), "y": 2}], "more": 0})
    for rows in ([], then["rows"] * 2, [{"x": 1}], [{"x": 1.0, "hz": float("nan")}], [{"x": 1, "hz": None}]):
        assert differences(then, {"rows": rows})


def test_tables_may_gain_columns_and_nothing_else():
    then = {"x": ["1.0"], "y": ["2.0"]}
    assert not table_differences(then, {"x": ["1.0"], "z": [""], "y": ["2.0"]})
    for now in ({"x": ["1.0"]}, {"y": ["2.0"], "x": ["1.0"]}, then | {"x": ["1.00"]}, then | {"x": ["1.0", "1.0"]}):
        assert table_differences(then, now)
