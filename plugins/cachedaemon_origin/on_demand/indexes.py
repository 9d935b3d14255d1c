"""What a name says of a plain server's file, and which files change together. No I/O.

A repository's index comes with signatures and further lists. Unless they are all of one edition,
nothing installs.
"""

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
_CHANGING = re.compile(r"(^|/)index\.[^/]*$|\.(m3u8|mpd|sig|asc|gpg|minisig|sha[0-9]+(sum)?|md5)$")


def is_package(path: str) -> bool:
    """Its name is never used for other bytes."""
    return bool(_PACKAGE.search(path))


def is_in_a_set(path: str) -> bool:
    return bool(_IN_A_SET.search(path)) and not is_package(path)


def is_index(path: str) -> bool:
    """It changes under one name, or it vouches for a file that may."""
    return is_in_a_set(path) or bool(_CHANGING.search(path))
