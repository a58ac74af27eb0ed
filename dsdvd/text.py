"""Reading the text files that people write, on any system."""

import json
import re


def decode(data: bytes, errors: str = "strict") -> str:
    """UTF-8, -16 or -32, with or without a byte-order mark, and with any line ends."""
    return re.sub(r"\r\n?", "\n", data.decode(json.detect_encoding(data), errors))
