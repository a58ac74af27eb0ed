"""The daemon: joins the protocol, the wire formats and the kernel."""
