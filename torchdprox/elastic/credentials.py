"""The one file that closes a run: a private key, and the certificate that all members trust."""

from __future__ import annotations

import os
import secrets
import ssl
from datetime import datetime, timedelta, timezone
from pathlib import Path

_SERVER_NAME = "torchdprox"  # For clients such as Prometheus, which insist on a name.
_LIFETIME = timedelta(days=3650)
_HOW = "Make one with `python -m torchdprox.elastic --new-credentials FILE`."


class Credentials:
    """Mutual TLS 1.3 with whoever holds the same file. Only OpenSSL ever holds the key."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        # A value of another kind is not shown, since it may be the key itself.
        if not isinstance(path, str | os.PathLike) or "-----BEGIN" in str(path):
            raise ValueError(f"credentials must be the path of a file, not its content. {_HOW}")
        file = Path(path).expanduser()
        if not file.is_file():
            raise ValueError(f"There is no credentials file at {file}. {_HOW}")
        if os.name == "posix" and _is_needlessly_shared(file):
            raise ValueError(f"Other users have access to {file}. Run `chmod 600 {file}`.")
        try:
            self.server = _context(ssl.PROTOCOL_TLS_SERVER, file)
            self.client = _context(ssl.PROTOCOL_TLS_CLIENT, file)
        except OSError as error:
            raise ValueError(f"{file} cannot be read as credentials ({error}). {_HOW}") from error
        self.server.num_tickets = 0  # Nobody resumes a session, and senders never read.


def _is_needlessly_shared(file: Path) -> bool:
    """A secret that is mounted, as by Kubernetes, has a mode that its reader cannot change."""
    status = file.stat()
    is_read_only = not status.st_mode & 0o222 or os.statvfs(file).f_flag & os.ST_RDONLY
    return bool(status.st_mode & 0o077) and status.st_uid == os.geteuid() and not is_read_only


def _context(side: int, file: Path) -> ssl.SSLContext:
    context = ssl.SSLContext(side)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False  # The certificate identifies the run, not a machine.
    context.verify_mode = ssl.CERT_REQUIRED
    context.load_cert_chain(file, password="")  # Without one, OpenSSL might prompt.
    context.load_verify_locations(file)
    return context


def write_new(path: str | os.PathLike[str]) -> None:
    """Write new credentials that only their owner can read. An existing file is never replaced."""
    content = _generate()
    descriptor = os.open(Path(path).expanduser(), os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    with open(descriptor, "wb") as file:
        file.write(content)


def _generate() -> bytes:
    try:
        from cryptography import x509
        from cryptography.hazmat.primitives import hashes, serialization
        from cryptography.hazmat.primitives.asymmetric import ec
    except ImportError as error:
        raise ImportError(
            f'New credentials need cryptography ({error}). Run pip install "torchdprox[elastic]".'
        ) from error
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(timezone.utc)
    name = x509.Name.from_rfc4514_string(f"CN=torchdprox {secrets.token_hex(8)}")
    certificate = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))  # The machines' clocks may differ.
        .not_valid_after(now + _LIFETIME)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(_SERVER_NAME)]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return secret + certificate.public_bytes(pem)
