"""Short Western texts, on which a guess by statistics goes wrong."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apodotiko.text_files import NotTextError, decoded

WORDS = ["Köln", "café", "São", "Ærø", "µg", "°C", "12€", "m²", "½", "£5", "à", "±2", "x", "1"]
WESTERN = st.lists(st.sampled_from(WORDS), min_size=1)


@given(WESTERN, st.sampled_from(",;\t\n"), st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
def test_every_site_gets_the_same_spelling(words, separator, encoding):
    text = separator.join(words)
    assert decoded(text.encode(encoding), "cp1252")[0] == text


@pytest.mark.parametrize("name", ["latin1", "ISO-8859-15", "windows-1250", "cp850", "macroman", "GB18030"])
def test_a_code_page_goes_by_its_usual_names(name):
    assert decoded("Zürich".encode(name), name)[0] == "Zürich"


@pytest.mark.parametrize("code_page", [None, "no such page"])
def test_what_is_not_unicode_needs_a_code_page(code_page):
    with pytest.raises(NotTextError) as raised:
        decoded("Bonn\nKöln\n".encode("cp1252"), code_page)
    assert raised.value.line == 2
