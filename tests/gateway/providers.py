"""What lies beyond an uplink: a web site, captive portals, transparent proxies and name servers."""

import contextlib
import select
import socket
import ssl
import subprocess
import threading

from tests.gateway.networks import INTERNET

SITE = "www.example.test"
_ORIGINAL_DESTINATION = 80


def make_certificate(folder, name):
    """Self-signed. The folder that is returned trusts it, as SSL_CERT_DIR."""
    folder /= name
    folder.mkdir()
    command = ["openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-keyout", "key"]
    names = ["-out", "cert.pem", "-subj", f"/CN={name}", "-addext", f"subjectAltName=DNS:{name}"]
    subprocess.run([*command, *names], cwd=folder, check=True, capture_output=True)
    subprocess.run(["openssl", "rehash", folder], check=True)
    return folder


def _forever(sock, stack, step):
    def run():
        with contextlib.suppress(OSError, ValueError):
            while True:
                step()

    def stop():
        with sock, contextlib.suppress(OSError):
            sock.shutdown(socket.SHUT_RDWR)

    stack.callback(stop)
    threading.Thread(target=run, daemon=True).start()


def serve(stack, host, port, handle):
    def listen():
        return socket.create_server(("", port), family=socket.AF_INET6, dualstack_ipv6=True)

    def talk(connection):
        with connection, contextlib.suppress(OSError):
            connection.settimeout(10)
            handle(connection)

    def accept():
        threading.Thread(target=talk, args=[listener.accept()[0]], daemon=True).start()

    _forever(listener := host.call(listen), stack, accept)


def page(head):
    def handle(connection):
        connection.recv(2000)
        connection.sendall(f"HTTP/1.1 {head}\r\n\r\n".encode())

    return handle


def tls(certificate):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate / "cert.pem", certificate / "key")
    return lambda connection: context.wrap_socket(connection, server_side=True).close()


def proxy(host, refuse):
    """Relays to the web site, and calls `refuse` for any other address."""

    def handle(client):
        asked = client.getsockopt(socket.SOL_IP, _ORIGINAL_DESTINATION, 16)
        if socket.inet_ntoa(asked[4:8]) != INTERNET:
            refuse(client)
            return
        with host.socket(socket.SOCK_STREAM) as site:
            site.connect((INTERNET, int.from_bytes(asked[2:4])))
            while ready := select.select([client, site], [], [], 10)[0]:
                if not (data := ready[0].recv(4096)):
                    break
                (site if ready[0] is client else client).sendall(data)

    return handle


def intercept(provider, *rules):
    """Ports 80 and 443 of every address lead to 8080 and 8443 here. Pings pass."""
    rules = rules or ("tcp dport 80 redirect to :8080", "tcp dport 443 redirect to :8443")
    chain = "\n".join(["chain c { type nat hook prerouting priority dstnat;", *rules, "}"])
    provider.run("nft", "-f", "-", input=f"table inet trouble {{\n{chain}\n}}")


def serve_names(stack, provider, gateway, router, answer):
    """`answer` gives a name's IPv4 address, or None."""
    server = provider.socket()
    server.bind((router, 53))

    def reply():
        query, asker = server.recvfrom(512)
        end = query.index(0, 12) + 5
        name = bytes(c if c > 32 else 46 for c in query[13 : end - 5]).decode()
        address = answer(name)
        found = bool(address) and query[end - 3] == 1
        header = query[:2] + bytes([0x81, 0x80 if address else 0x83, 0, 1, 0, found, 0, 0, 0, 0])
        record = b"\xc0\x0c\0\1\0\1\0\0\0\0\0\4" + socket.inet_aton(address) if found else b""
        server.sendto(header + query[12:end] + record, asker)

    _forever(server, stack, reply)
    (gateway.directory / "resolv.conf").write_text(f"nameserver {router}\n")
    gateway.run("mount", "--bind", gateway.directory / "resolv.conf", "/etc/resolv.conf")
