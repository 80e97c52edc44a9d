"""The checksum of what is stored, on either back end."""

from zlib import crc32


def checksum(data: bytes, *place: object) -> int:
    """CRC-32 of the data and of the numbers or names that place it, so that it is valid nowhere else."""
    return crc32(data, crc32(" ".join(map(str, place)).encode()))
