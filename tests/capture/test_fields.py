"""The field readers that every parser rests on."""

import struct

import numba
import numpy as np
import pytest

from nettimer_py.capture.fields import be16, be32, be64, le16, le32, u8, u16, u32

DATA = np.arange(0xF0, 0xFA, dtype=np.uint8)


@numba.njit(boundscheck=True)
def read_all(data, at):
    fixed = u8(data, at), be16(data, at), be32(data, at), le16(data, at), le32(data, at)
    return fixed, (u16(data, at, True), u32(data, at, False), be64(data, at))


def test_unaligned_fields_in_both_byte_orders():
    fixed, others = read_all(DATA, 1)
    layouts = ["B", ">H", ">I", "<H", "<I", ">H", "<I", ">q"]
    assert [*fixed, *others] == [struct.unpack_from(layout, DATA, 1)[0] for layout in layouts]


@pytest.mark.parametrize("at", [-1, 3])
def test_bounds_checks_cover_every_byte_of_a_field(at):
    with pytest.raises(IndexError):
        read_all(DATA, at)
