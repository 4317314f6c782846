"""Bytecode in files of release 0.2.0, which do not say which Python wrote them.

Another Python's bytecode can crash this one, even while its code object is being made. So the
bytes are checked first. Each version numbers its instructions, and pads them, in its own way.
"""

from __future__ import annotations

import contextlib
import opcode
import sys
from collections.abc import Mapping
from functools import cache
from types import CodeType
from typing import Any

from ..exceptions import MixtureError


def checked_code(*arguments: Any) -> CodeType:
    """As ``CodeType``, for this Python's bytecode alone."""
    # Python 3.10, the oldest that the release ran on, is the only one with 16 arguments.
    is_3_10 = len(arguments) == 16
    is_same_layout = is_3_10 == (sys.version_info < (3, 11))
    if not (is_same_layout and (is_3_10 or _is_ours(arguments[6], _paddings()))):
        raise MixtureError("it is bytecode of another version of Python")
    return CodeType(*arguments)


@cache
def _paddings() -> dict[str, int]:
    """The bytes that follow each instruction. The interpreter has only a private table of them.

    So the table is first tried on code of our own. If that fails, no stored function runs, and
    the rest of the file still opens.
    """
    with contextlib.suppress(AttributeError, LookupError, TypeError):
        sizes = vars(opcode)["_inline_cache_entries"]  # by number, and from 3.13 on by name
        paddings = {
            name: 2 * (sizes.get(name, 0) if isinstance(sizes, Mapping) else sizes[number])
            for name, number in opcode.opmap.items()
            if number < 256
        }
        if _is_ours(_is_ours.__code__.co_code, paddings):
            return paddings
    raise MixtureError("it is bytecode that this version of Python gives no way to check")


def _is_ours(code: bytes, paddings: Mapping[str, int]) -> bool:
    """Whether each instruction is known, is padded as here, and jumps only to another."""
    names = {number: name for name, number in opcode.opmap.items() if name != "CACHE"}
    found, targets, place, argument = {}, set(), 0, 0
    while place < len(code):
        number, argument = code[place], argument | code[place + 1]
        if number not in names:
            return False
        name = found[place] = names[number]
        padding = paddings[name]
        place += 2 + padding
        if code[place - padding : place] != bytes(padding):
            return False
        if number in opcode.hasjrel:
            is_backward = "BACKWARD" in name or name == "END_ASYNC_FOR"
            targets.add(place + 2 * argument * (-1 if is_backward else 1))
        argument = argument << 8 if name == "EXTENDED_ARG" else 0
    return "RESUME" in found.values() and targets <= found.keys()
