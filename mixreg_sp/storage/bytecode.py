"""Bytecode in files of release 0.2.0, which do not say which Python wrote them.

Another Python's bytecode can crash this one, even while its code object is being made. So the
bytes are checked first. Each version numbers its instructions, and pads them, in its own way.
"""

from __future__ import annotations

import opcode
import sys
from types import CodeType
from typing import Any

from ..exceptions import MixtureError


def checked_code(*arguments: Any) -> CodeType:
    """As ``CodeType``, for this Python's bytecode alone."""
    # Python 3.10, the oldest that the release ran on, is the only one with 16 arguments.
    is_3_10 = len(arguments) == 16
    if is_3_10 != (sys.version_info < (3, 11)) or not (is_3_10 or _is_ours(arguments[6])):
        raise MixtureError("it is bytecode of another version of Python")
    return CodeType(*arguments)


def _is_ours(code: bytes) -> bool:
    """Whether each instruction is known, is padded as here, and jumps only to another."""
    names = {number: name for name, number in opcode.opmap.items() if name != "CACHE"}
    paddings = vars(opcode)["_inline_cache_entries"]  # by number, and from 3.13 on by name
    found, targets, place, argument = {}, set(), 0, 0
    while place < len(code):
        number, argument = code[place], argument | code[place + 1]
        if number not in names:
            return False
        name = found[place] = names[number]
        padding = 2 * (paddings.get(name, 0) if isinstance(paddings, dict) else paddings[number])
        place += 2 + padding
        if code[place - padding : place] != bytes(padding):
            return False
        if number in opcode.hasjrel:
            targets.add(place + 2 * argument * (-1 if "BACKWARD" in name else 1))
        argument = argument << 8 if name == "EXTENDED_ARG" else 0
    return "RESUME" in found.values() and targets <= found.keys()
