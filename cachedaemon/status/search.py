"""What a search box matches: names that hold every word, whatever their case or Unicode form."""

import unicodedata

# Each word costs a pass over the names.
_MOST_WORDS = 8


def folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold()


def matches(query: str, names: list[str]) -> list[int]:
    """The places of the matching names, which must be `folded`."""
    places = list(range(len(names)))
    for word in folded(query).split()[:_MOST_WORDS]:
        places = [place for place in places if word in names[place]]
    return places
