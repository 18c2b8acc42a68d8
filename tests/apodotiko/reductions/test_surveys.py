import pytest

from apodotiko.errors import InputError
from apodotiko.reductions.surveys import SideBySide
from tests.support.contributing import contributions

GOOD = b'{"format_version": 1, "rows": 7}'


def test_surveys_are_kept_by_client(tmp_path):
    assert SideBySide().reduce(contributions(tmp_path, a=GOOD, b=GOOD)) == {"a": {"rows": 7}, "b": {"rows": 7}}


@pytest.mark.parametrize("bad", [b"", b"[]", b"7", b"\xff", b"{}"])
def test_a_bad_survey_fails_all_and_names_its_client(tmp_path, bad):
    with pytest.raises(InputError, match="the survey of b "):
        SideBySide().reduce(contributions(tmp_path, a=GOOD, b=bad))
