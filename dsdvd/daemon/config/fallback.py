"""A private node can be reached only while its daemon runs, so a typo must not keep that off."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from dsdvd.daemon.config.file import load_config
from dsdvd.daemon.config.model import DEFAULT_STATE_DIR, Config, ConfigError
from dsdvd.members.layout import LAST_CONFIG


def as_copy(path: Path, text: bytes) -> bytes:
    """It names its original, and stands in for no other."""
    return b"# " + os.fsencode(path.absolute()) + b"\n" + text


def load_at_start(path: Path | None, overrides: Mapping[str, object]) -> Config:
    try:
        config = load_config(path, overrides)
    except ConfigError as error:
        copy = Path(str(overrides.get("state_dir", DEFAULT_STATE_DIR)), LAST_CONFIG)
        with suppress(OSError, ConfigError):
            if path and (data := copy.read_bytes()).startswith(heading := as_copy(path, b"")):
                config = load_config(path, overrides, data.removeprefix(heading))
                return replace(config, refused=str(error))
        raise error from None
    if not config.private:
        with suppress(OSError):
            (config.state_dir / LAST_CONFIG).unlink()
    return config
