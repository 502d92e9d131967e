"""Read a stored array the same way on every platform.

Files before format 3 could hold long doubles. Their 16 bytes are x87's 80-bit numbers if an Intel
machine wrote them, and IEEE's 128-bit ones otherwise, and the array's header does not say which.
"""

from __future__ import annotations

import ast
import io

import numpy as np

from osmee.common.arrays import Array

_EXPONENT_BIAS, _DOUBLE_RANGE = 16383, 1100


def read_array(member: bytes) -> Array:
    if b"'<f16'" not in member[:64]:
        return np.asarray(np.load(io.BytesIO(member), allow_pickle=False))
    header, _, data = member[10:].partition(b"\n")
    layout = ast.literal_eval(header.decode().strip())
    return _long_doubles(data).reshape(
        layout["shape"], order="F" if layout["fortran_order"] else "C"
    )


def _long_doubles(data: bytes) -> Array:
    low, high = np.frombuffer(data, "<u8").reshape(-1, 2).T
    # x87 has a 64-bit fraction whose first bit is set, and then the exponent and the sign.
    head = (high & 0xFFFF).astype(np.int64)
    exponent = (head & 0x7FFF) - _EXPONENT_BIAS
    is_zero = (low == 0) & (head & 0x7FFF == 0)
    is_x87 = (low >> 63 == 1) & (np.abs(exponent) < _DOUBLE_RANGE)
    if (is_x87 | is_zero).all() and (is_x87.any() or not high.any()):
        return np.asarray(np.where(head >> 15, -1, 1) * np.ldexp(low / 2.0**63, exponent))
    head = (high >> 48).astype(np.int64)
    fraction = 1 + ((high & (2**48 - 1)) + low / 2.0**64) / 2.0**48
    return np.asarray(
        np.where(head >> 15, -1, 1) * np.ldexp(fraction, (head & 0x7FFF) - _EXPONENT_BIAS)
    )
