"""Tests of the parts of the Python SDK that work outside playbook."""

import io
import math
import unittest
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path
from typing import Annotated, Any, Literal, Optional, TypedDict, Union

import playbook_sdk
from playbook_sdk import Error, http
from playbook_sdk.schema import schema_of
from playbook_sdk.values import convert, encode


class Device(Enum):
    CPU = "cpu"
    GPU = "gpu"


class Limits(TypedDict, total=False):
    memory: int


@dataclass
class Node:
    children: list["Node"] = field(default_factory=list)


@dataclass
class Training:
    """Trains a model."""

    data: Annotated[Path, "The data set."]
    note: Optional[str]
    rate: Annotated[float, {"minimum": 0}] = 0.1
    device: Device = Device.CPU
    mode: Literal["fast", "exact"] = "fast"
    size: tuple[int, int] = (1, 2)
    tags: dict[str, Any] = field(default_factory=dict)
    limits: Union[Limits, list[int]] = field(default_factory=list)


class Schemas(unittest.TestCase):
    def test_a_dataclass_gives_its_keys_types_help_and_defaults(self) -> None:
        whole = {"type": "integer"}
        pair = {"type": "array", "prefixItems": [whole, whole], "minItems": 2, "maxItems": 2}
        limits = {"type": "object", "properties": {"memory": whole}}
        properties = {
            "data": {"type": "string", "description": "The data set."},
            "note": {"type": ["string", "null"]},
            "rate": {"type": "number", "minimum": 0, "default": 0.1},
            "device": {"enum": ["cpu", "gpu"], "default": "cpu"},
            "mode": {"enum": ["fast", "exact"], "default": "fast"},
            "size": {**pair, "default": [1, 2]},
            "tags": {"type": "object", "additionalProperties": True},
            "limits": {"anyOf": [limits, {"type": "array", "items": whole}]},
        }
        expected = {"type": "object", "properties": properties, "required": ["data"]}
        self.assertEqual(schema_of(Training), {**expected, "description": "Trains a model."})

    def test_a_class_that_contains_itself_is_a_reference(self) -> None:
        children = {"type": "array", "items": {"$ref": "#/$defs/Node"}}
        node = {"type": "object", "properties": {"children": children}}
        self.assertEqual(schema_of(Node), {**node, "$defs": {"Node": node}})

    def test_a_type_that_json_lacks_is_named(self) -> None:
        @dataclass
        class Odd:
            raw: bytes

        self.assertRaisesRegex(TypeError, "Odd is <class 'bytes'>", schema_of, Odd)


class Values(unittest.TestCase):
    def test_data_becomes_the_annotated_types(self) -> None:
        given = {"data": "a", "rate": "Infinity", "device": "gpu", "size": [3, 4.0], "other": 1}
        expected = Training(Path("a"), None, math.inf, Device.GPU, size=(3, 4))
        self.assertEqual(convert(Training, given, "context"), expected)
        playbook_sdk.test_config = {"children": [{}]}
        self.assertEqual(playbook_sdk.config(Node), Node([Node()]))

    def test_a_wrong_value_is_named_by_its_place(self) -> None:
        for key, value, message in [
            ("rate", True, "`c.rate` must be a number"),
            ("device", "tpu", '`c.device` must be one of ["cpu", "gpu"]'),
            ("size", [1], "`c.size` must be a list of 2 items"),
            ("size", [1, "2"], "`c.size[1]` must be a whole number"),
            ("note", 1, "`c.note` must be text, or `c.note` must be null"),
        ]:
            with self.assertRaises(Error) as caught:
                convert(Training, {"data": "a", key: value}, "c")
            self.assertEqual(str(caught.exception), message)
        self.assertRaisesRegex(Error, "lacks the key `data`", convert, Training, {}, "c")

    def test_floats_that_json_lacks_become_text(self) -> None:
        value = {"a": (math.nan, -math.inf), math.inf: Node(), "set": {2, 1}}
        expected = '{"a": ["NaN", "-Infinity"], "Infinity": {"children": []}, "set": [1, 2]}'
        self.assertEqual(encode(value), expected)
        self.assertRaises(TypeError, encode, object())


class Axes(unittest.TestCase):
    def test_a_position_gives_a_value_within_the_axis(self) -> None:
        cases: list[tuple[dict[str, Any], list[object]]] = [
            ({"type": "int", "from": 1, "to": 9, "log": False}, [1, 5, 9]),
            ({"type": "float", "from": 1, "to": 100, "log": True}, [1.0, 10.0, 100.0]),
            ({"type": "choice", "values": ["a", "b", "c"]}, ["a", "b", "c"]),
        ]
        for axis, expected in cases:
            values = [playbook_sdk.value_at(axis, position) for position in (0, 0.5, 1)]
            self.assertEqual(repr(values), repr(expected))


class Requests(unittest.TestCase):
    def setUp(self) -> None:
        http.test_server = lambda asked: http.Response(int(asked.url), asked.body, asked.headers)

    def test_each_kind_of_body_has_its_headers(self) -> None:
        answer = http.request("post", "200", json={"a": None})
        self.assertEqual(answer.json(), {"a": None})
        self.assertEqual(answer.headers["content-type"], "application/json")
        file = io.BytesIO(b"abc")
        file.read(1)
        self.assertEqual(http.request("PUT", "200", body=file).headers, {"content-length": "2"})
        self.assertEqual(http.request("PUT", "200", body=[b"a", b"b"]), http.Response(200, b"ab"))

    def test_a_bad_status_or_length_is_an_error(self) -> None:
        with self.assertRaisesRegex(Error, "answered 403: no"):
            http.stream("POST", "403", body="no").success()
        with self.assertRaisesRegex(Error, "longer than 1 bytes"):
            http.request("POST", "200", body="ab", max_response_bytes=1)
        with self.assertRaisesRegex(Error, "the 5 bytes that were announced"):
            http.request("POST", "200", body=[b"a"], headers={"Content-Length": "5"})


unittest.main()
