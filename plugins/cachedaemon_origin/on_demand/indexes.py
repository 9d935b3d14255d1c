"""What a name says of a plain server's file, and which files change together. No I/O.

A repository's index comes with signatures and further lists. Unless they are all of one edition,
nothing installs.
"""

import posixpath
import re

_PACKAGE = re.compile(
    r"/by-hash/|(^|/)repodata/[0-9a-f]{32,}-"
    r"|\.([ud]?deb|d?rpm|apk|whl|pkg\.tar\.\w+|conda|crate|gem)(\.(sig|asc))?$"
)
_IN_A_SET = re.compile(
    r"""(^|/) ( (In)?Release | Packages | Sources | Contents- | Translation- | APKINDEX | repomd\.
              | (current_)?repodata[._] | (latest_|prerelease_)?specs\.4 | (SHA|MD)[0-9]+SUMS
              | CHECKSUM | sha[0-9]+sums?\b ) [^/]* $
      | (^|/) ( dists/.*/(dep11|cnf|i18n) | repodata ) / | (^|/) Index $
      | \.(db|files) (\.tar(\.\w+)?)? (\.sig)? $""",
    re.VERBOSE,
)
_CHANGING = re.compile(r"(^|/)index\.[^/]*$|\.(m3u8|mpd)$")
_SIGNATURE = re.compile(r"\.(sig|asc|gpg|minisig|sha[0-9]+(sum)?|md5)$")
_NESTED = re.compile(r"(.*/)?(dists/[^/]+|repodata)/")
_IN_RELEASE = re.compile(r"^ ([0-9a-f]+) +[0-9]+ +(\S+)", re.MULTILINE)
_IN_REPOMD = re.compile(
    r"""<data\s+type=["']([\w-]+)["'].{0,2000}?<location\s[^>]{0,500}?href=["']([^"']+)""",
    re.DOTALL,
)
_HASHES = {32: "MD5Sum", 40: "SHA1", 64: "SHA256", 128: "SHA512"}


def is_package(path: str) -> bool:
    """Its name is never used for other bytes."""
    return bool(_PACKAGE.search(path))


def is_in_a_set(path: str) -> bool:
    return bool(_IN_A_SET.search(path)) and not is_package(path)


def is_index(path: str) -> bool:
    """It changes under one name, or it vouches for a file that may."""
    return is_in_a_set(path) or bool(_CHANGING.search(path) or _SIGNATURE.search(path))


def signed_by(path: str) -> str | None:
    """The file that this one is the signature or the checksum of."""
    return path[: match.start()] if (match := _SIGNATURE.search(path)) else None


def are_companions(index: str, other: str) -> bool:
    """Whether `other` may have changed with `index`."""
    if match := _NESTED.match(index):
        is_near = other.startswith(match[0])
    else:
        is_near = posixpath.dirname(index) == posixpath.dirname(other)
    return is_near and other != index and not is_package(other)


def names_parts(path: str) -> bool:
    return posixpath.basename(path) in ("InRelease", "Release", "repomd.xml")


def parts_in(path: str, index: bytes) -> dict[str, str]:
    """Where apt's or dnf's index has the parts whose names change with each edition, by role."""
    folder, text = posixpath.dirname(path), index.decode(errors="replace")
    if path.endswith(".xml"):
        top = posixpath.dirname(folder)
        return {role: posixpath.join(top, name) for role, name in _IN_REPOMD.findall(text)}
    return {
        f"{name} {len(digits)}": posixpath.join(
            folder, posixpath.dirname(name), "by-hash", _HASHES[len(digits)], digits
        )
        for digits, name in _IN_RELEASE.findall(text)
        if len(digits) in _HASHES
    }
