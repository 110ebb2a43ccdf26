"""The time of recording that AVCHD and DV camcorders write into the frames themselves, in any container."""

from datetime import datetime, timedelta, timezone

from cascade.video.headers.dates import parse

# This identifier begins the SEI message in which AVCHD keeps what DV keeps in its packs.
_MDPM = bytes.fromhex("17ee8c60f84d11d98cd60800200c9a66") + b"MDPM"
# The date comes before the picture.
_HEAD_BYTES = 1 << 14
_PACK = 5
_DV_BLOCK = 80


def date_in_packet(codec: str, packet: memoryview) -> datetime | None:
    """Returns the date in one packet of video, if it has a valid one. Its digits are stored in BCD."""
    if codec == "h264":
        return _of_avchd(bytes(packet[:_HEAD_BYTES]))
    return _of_dv(bytes(packet[:_HEAD_BYTES])) if codec == "dvvideo" else None


def _of_avchd(packet: bytes) -> datetime | None:
    if (start := packet.find(_MDPM)) < 0:
        return None
    # H.264 puts a 3 after two zero bytes, such as those of a full hour.
    message = packet[start + len(_MDPM) : start + 2048].replace(b"\0\0\3", b"\0\0")
    packs = _packs(message[1 : 1 + _PACK * int.from_bytes(message[:1])])
    if not {0x18, 0x19} <= packs.keys():
        return None
    zone, digits = packs[0x18][0], packs[0x18][1:] + packs[0x19]
    moment = parse("{:02x}{:02x}-{:02x}-{:02x}T{:02x}:{:02x}:{:02x}".format(*digits))
    offset = timedelta(minutes=30 * (zone & 0x1F))
    if moment is None or offset > timedelta(hours=14):  # A camera that knows no zone sets all these bits.
        return moment
    return moment.replace(tzinfo=timezone(-offset if zone & 0x20 else offset))


def _of_dv(packet: bytes) -> datetime | None:
    # A frame's fourth to sixth blocks hold 15 packs each, after a header of three bytes.
    packs = _packs(b"".join(packet[_DV_BLOCK * block + 3 :][: 15 * _PACK] for block in (3, 4, 5)))
    if not {0x62, 0x63} <= packs.keys():
        return None
    (_, day, month, year), (_, second, minute, hour) = packs[0x62], packs[0x63]
    date = f"{19 if year >= 0x70 else 20}{year:02x}-{month & 0x1F:02x}-{day & 0x3F:02x}"
    return parse(f"{date}T{hour & 0x3F:02x}:{minute & 0x7F:02x}:{second & 0x7F:02x}")


def _packs(data: bytes) -> dict[int, bytes]:
    """Returns each pack's four bytes by the byte before them, which names it."""
    return {data[at]: data[at + 1 : at + _PACK] for at in range(0, len(data) - _PACK + 1, _PACK)}
