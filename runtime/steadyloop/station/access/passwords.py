"""Password hashes: scrypt (Percival, 2009)."""

import hashlib
import hmac
import secrets
import unicodedata

from steadyloop.config.servers import PasswordHash

MAX_PASSWORD_LENGTH = 256
COSTS = (16384, 8, 5)  # N, r and p. More work comes from p, since N and r also cost memory: 16 MB here


def hash_password(password: str, costs: tuple[int, int, int] = COSTS) -> str:
    if not 0 < len(password) <= MAX_PASSWORD_LENGTH:
        raise ValueError(f"a password must have 1 to {MAX_PASSWORD_LENGTH} characters")
    salt = secrets.token_bytes(16)
    return str(PasswordHash(*costs, salt, _scrypt(password, *costs, salt)))


def matches(password: str, known: PasswordHash) -> bool:
    return hmac.compare_digest(_scrypt(password, known.n, known.r, known.p, known.salt), known.digest)


def _scrypt(password: str, n: int, r: int, p: int, salt: bytes) -> bytes:
    # Keyboards differ in whether é is one character or two.
    data = unicodedata.normalize("NFC", password).encode(errors="surrogatepass")
    return hashlib.scrypt(data, salt=salt, n=n, r=r, p=p, maxmem=2**27, dklen=32)
