from tests.ctl.conftest import ctl, daemon, path, server

__all__ = ["ctl", "daemon", "path", "server"]
