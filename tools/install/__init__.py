"""The Debian package: scripts/build-deb makes it, and scripts/install puts it in service."""
