"""What a file is, by the ending of its name. The table is ours, so all devices agree."""

import posixpath

_TABLE = """
application/atom+xml atom
application/dash+xml mpd
application/epub+zip epub
application/gzip gz tgz
application/java-archive jar war ear
application/json json map
application/manifest+json webmanifest
application/msword doc
application/pdf pdf
application/pgp-signature asc sig
application/postscript ps eps
application/rss+xml rss
application/rtf rtf
application/ttml+xml ttml
application/vnd.android.package-archive apk
application/vnd.apple.mpegurl m3u8
application/vnd.debian.binary-package deb udeb ddeb
application/vnd.ms-excel xls
application/vnd.ms-fontobject eot
application/vnd.ms-powerpoint ppt
application/vnd.oasis.opendocument.graphics odg
application/vnd.oasis.opendocument.presentation odp
application/vnd.oasis.opendocument.spreadsheet ods
application/vnd.oasis.opendocument.text odt
application/vnd.openxmlformats-officedocument.presentationml.presentation pptx
application/vnd.openxmlformats-officedocument.spreadsheetml.sheet xlsx
application/vnd.openxmlformats-officedocument.wordprocessingml.document docx
application/vnd.rar rar
application/wasm wasm
application/x-7z-compressed 7z
application/x-bzip2 bz2
application/x-iso9660-image iso
application/x-rpm rpm
application/x-subrip srt
application/x-tar tar
application/x-xz xz
application/xhtml+xml xhtml
application/xml xml xsl
application/zip zip
application/zstd zst
audio/aac aac
audio/flac flac
audio/midi mid midi
audio/mp4 m4a m4b
audio/mpeg mp3
audio/ogg ogg oga opus
audio/wav wav
audio/webm weba
audio/x-matroska mka
audio/x-mpegurl m3u
font/otf otf
font/ttf ttf
font/woff woff
font/woff2 woff2
image/apng apng
image/avif avif
image/bmp bmp
image/gif gif
image/heic heic
image/jpeg jpg jpeg
image/jxl jxl
image/png png
image/svg+xml svg svgz
image/tiff tif tiff
image/vnd.microsoft.icon ico
image/webp webp
text/calendar ics
text/css css
text/csv csv
text/html html htm shtml
text/javascript js mjs
text/markdown md
text/plain txt log
text/vtt vtt
video/3gpp 3gp
video/iso.segment m4s
video/mp2t ts m2ts
video/mp4 mp4 m4v
video/mpeg mpg mpeg
video/ogg ogv
video/quicktime mov
video/webm webm
video/x-flv flv
video/x-matroska mkv
video/x-ms-wmv wmv
video/x-msvideo avi
"""
_TYPES = {
    f".{ending}": kind
    for kind, *endings in map(str.split, _TABLE.strip().split("\n"))
    for ending in endings
}


def type_headers(path: str) -> dict[str, str]:
    """A compressed file is sent as it is. Only of an image must the client undo that."""
    ending = posixpath.splitext(path)[1].lower()
    headers = {"Content-Type": _TYPES.get(ending, "application/octet-stream")}
    return headers | {"Content-Encoding": "gzip"} if ending == ".svgz" else headers
